"""Turning a recipe into the arguments of `march`, and into what the loop does between steps."""

import numpy as np
import ufl
from dolfinx import fem

import fracfem

from .models import MODELS
from .setting import Setting
from .terms import TERMS

INITIAL = {
    "smooth": lambda x: 0.5 + 0.4 * np.cos(2 * np.pi * x[0]) * np.cos(x[1] + x[2]),
    "rough": lambda x: 0.9 * (abs(x[0] - 0.45) < 0.2719),
    "zero": lambda x: 0 * x[0],
}
SOLVERS = {
    "automatic": None,
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "gmres": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 200},
    "ilu": {"ksp_type": "gmres", "pc_type": "bjacobi"},
    "cg": {"ksp_type": "cg", "pc_type": "jacobi"},
    "multigrid": {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": 6},
}
ANY_GRID = {"l1": fracfem.L1, "l2": fracfem.L2, "alikhanov": fracfem.Alikhanov}
QUADRATURES = {
    **{f"bdf{k}": lambda k=k, **options: fracfem.BDF(k, **options) for k in range(1, 7)},
    "gngf2": fracfem.GNGF2,
    "bn-theta": lambda **options: fracfem.BNTheta(0.25, **options),
    "crank-nicolson": fracfem.CrankNicolson,
    "trapezoidal": fracfem.Trapezoidal,
}
CHANGED_AFTER = 4  # steps, which is past those that starting weights solve together
WEAKENING = 1e-6
ADAPTIVE_TOLERANCE = 0.03
ACCURACY = 0.03


class Posed:
    """Only the latest one can be run, since all share their mesh."""

    def __init__(self, recipe):
        self.recipe, self.setting = recipe, Setting(recipe)
        s = self.setting
        form = MODELS[recipe.model](s)
        form += sum(TERMS[name](s, s.fields[0]) for name in recipe.terms)
        self._components = [(f, *part) for f in s.fields for part in f.components()]
        self._fill(s.functions, INITIAL[recipe.initial])
        extras = {}
        if recipe.memory == "wave":
            rates = [fem.Function(u.function_space) for u in s.functions]
            self._fill(rates, lambda x: INITIAL[recipe.initial](x) / s.duration)
            extras["initial_rate"] = rates if recipe.blocked else rates[0]
        for f, indices, _ in self._components:
            if f.floating:
                extras["nullspace"] = [fem.Function(s.functions[f.home].function_space)]
                extras["nullspace"][0].x.array[indices] = 1.0
        posed = (ufl.extract_blocks(form), s.functions) if recipe.blocked else (form, *s.functions)
        self.problem = fracfem.Problem(*posed, self._conditions(), s.clock, **extras)
        if recipe.change == "stiffen":
            self._scale_strengths(WEAKENING)
        self._update = None if recipe.update == "none" else self._mover()

    def scheme(self):
        recipe = self.recipe
        if recipe.grid == "automatic":
            return None
        if recipe.scheme in ANY_GRID:
            return ANY_GRID[recipe.scheme]()
        if recipe.corrections in ("auto", "none"):
            return QUADRATURES[recipe.scheme](corrections=recipe.corrections)
        substeps = 3 if recipe.corrections == "substeps" else None
        exponents = [recipe.alpha, 1 + recipe.alpha]
        return QUADRATURES[recipe.scheme](corrections=exponents, start_substeps=substeps)

    def grid(self):
        recipe, end = self.recipe, self.setting.duration
        if recipe.grid == "uniform":
            return fracfem.Uniform(end, recipe.steps)
        if recipe.grid == "graded":
            return fracfem.Graded(end, recipe.steps, min(2 / recipe.alpha, 6))
        if recipe.grid == "automatic":
            return fracfem.Automatic(end, ACCURACY)
        if recipe.grid == "adaptive":
            size = max(f.size for f in self.setting.fields)
            return fracfem.Adaptive(end, ADAPTIVE_TOLERANCE * size)
        times = np.cumsum(np.resize([0.3, 1.0, 0.05, 0.15, 0.6], recipe.steps))
        return (end * times / times[-1]).tolist()

    def options(self):
        recipe = self.recipe
        options = {"tolerance": recipe.tolerance, "petsc_options": SOLVERS[recipe.solver]}
        options["update"] = self._update
        if recipe.history == "direct":
            return options | {"history": "direct"}
        return options | {"history_tolerance": recipe.tolerance}

    def state(self):
        """Each component in its own unit, cell by cell on all ranks, ghosts too. Collective."""
        s, state = self.setting, []
        for f, indices, space in self._components:
            by_cell = indices[space.dofmap.list.ravel()]
            local = s.functions[f.home].x.array[by_cell] / (f.size * f.dof_unit)
            values = np.concatenate(s.mesh.comm.allgather(local))
            state.append(values - values.mean() if f.floating else values)
        return state

    def interfere(self, index):
        """Make the recipe's change, if this is the step after which it is due."""
        s, change = self.setting, self.recipe.change
        if index != CHANGED_AFTER:
            return
        if change in ("weaken", "stiffen"):
            self._scale_strengths(WEAKENING if change == "weaken" else 1 / WEAKENING)
        elif change == "source":
            for profile in s.profiles:
                profile.x.array[:] = np.minimum(profile.x.array, 0.5) ** 2 * 4
        elif change == "order":
            for order in s.orders:
                if isinstance(order, fem.Function):
                    order.x.array[:] = 0.97 * (order.x.array / 0.97) ** 1.3
                else:
                    order.value = 0.8 * order.value
        elif change == "array":
            for u in s.functions:
                dofs = u.function_space.dofmap
                u.x.array[: dofs.index_map.size_local * dofs.index_map_bs] *= 0.5
        elif change == "vector":
            for u in s.functions:
                u.x.petsc_vec.scale(0.5)

    def _mover(self):
        """An `update` that swings the sources and the boundary value, or else the matrices too."""
        s = self.setting
        arrays = [profile.x.array for profile in s.profiles] + [level.value for level in s.levels]
        if self.recipe.update == "all":
            arrays += [constant.value for constant in s.strengths]
            arrays += [conductivity.x.array for conductivity in s.conductivities]
        starts = [array.copy() for array in arrays]

        def update(time):
            for number, (array, start) in enumerate(zip(arrays, starts, strict=True)):
                array[...] = start * (1 + 0.6 * np.sin(number + 4 * time / s.duration))

        return update

    def _scale_strengths(self, factor):
        for constant in self.setting.strengths:
            constant.value = factor * constant.value

    def _fill(self, functions, formula):
        """Give each component the formula's values, in its own unit. A flux starts at 0."""
        length = self.setting.length
        for number, (f, indices, space) in enumerate(self._components):
            if not space.value_shape:
                x = space.tabulate_dof_coordinates().T / length
                functions[f.home].x.array[indices] = f.size * formula(x) / (1 + number)

    def _conditions(self):
        s, kind = self.setting, self.recipe.boundary
        f = s.fields[0]
        part = f.space if len(s.fields) > 1 else None
        if kind == "closed":
            return []
        if kind == "periodic":
            return [fracfem.Periodic("x")]
        if kind in ("enclosed", "channel"):
            return [fracfem.Dirichlet(0.0, s.surface if kind == "enclosed" else s.walls, part)]
        if kind == "moving":
            return [fracfem.Dirichlet(f.level(0.4) * (1 + ufl.sin(5 * s.t)), s.inlet, part)]
        if kind == "dolfinx":
            dofs = fem.locate_dofs_topological(f.space, s.dim - 1, s.inlet)
            s.levels.append(f.level(0.2))
            return [fem.dirichletbc(s.levels[-1], dofs, f.space)]
        return [fracfem.Dirichlet(0.0, s.inlet, part)]
