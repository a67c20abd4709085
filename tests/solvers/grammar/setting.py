"""The mesh, the units and the unknowns of a drawn problem.

Every problem is one on the unit cube, for times up to 1, with fields of about 1. It is then
written in the recipe's units as a modeller would write it: each coefficient is one `Constant`
that carries its dimensions.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

VERTEX_RULE = {"quadrature_rule": "vertex", "quadrature_degree": 1}


@cache
def unit_mesh(cell):
    """A tiny mesh of uneven cells, and its coordinates.

    All runs share it, so that their arrays have one numbering and one partition.
    """
    comm, kind = MPI.COMM_WORLD, getattr(mesh.CellType, cell)
    if cell == "interval":
        made = mesh.create_unit_interval(comm, 11)
    elif cell == "tetrahedron":
        made = mesh.create_unit_cube(comm, 3, 2, 2, kind)
    else:
        made = mesh.create_unit_square(comm, 4, 3, kind)
    made.topology.create_connectivity(made.topology.dim - 1, made.topology.dim)
    # Each axis is stretched on its own, so no angle becomes obtuse and opposite sides still match.
    x = made.geometry.x
    return made, x + 0.2 * x * (1 - x)


class Setting:
    def __init__(self, recipe):
        self.recipe = recipe
        self.length, self.duration = 10.0**recipe.length, 10.0**recipe.time
        self.mesh, coordinates = unit_mesh(recipe.cell)
        self.mesh.geometry.x[:] = coordinates
        self.dim = self.mesh.topology.dim
        self.inlet = self._facets(lambda x: np.isclose(x[0], 0))
        self.walls = self._facets(lambda x: np.isclose(x[1] * (1 - x[1]), 0))
        self.surface = mesh.exterior_facet_indices(self.mesh.topology)
        self.mesh.geometry.x[:] *= self.length

        self.clock = self.constant(0.0)
        # The time and the first coordinate, each from 0 to 1.
        self.t = self.clock / self.constant(self.duration)
        self.x = ufl.SpatialCoordinate(self.mesh)[0] / self.constant(self.length)
        rule = {"quadrature_degree": 4 if recipe.model in ("p2", "mixed", "stokes") else 2}
        self.dx, self.ds, self.dS = (
            ufl.Measure(kind, self.mesh, metadata=rule) for kind in ("dx", "ds", "dS")
        )
        self.mass = ufl.Measure("dx", self.mesh, metadata=VERTEX_RULE) if recipe.lumped else self.dx
        self.linear_space = fem.functionspace(self.mesh, ("Lagrange", 1))
        # What the loop or `update` may change.
        self.strengths, self.profiles, self.orders = [], [], []
        self.levels, self.conductivities = [], []

    def constant(self, value):
        return fem.Constant(self.mesh, np.float64(value))

    def element(self, family, degree, shape=None):
        return basix.ufl.element(family, self.mesh.basix_cell(), degree, shape=shape)

    def function(self, formula):
        """A piecewise linear function, given by a formula on the unit cube."""
        function = fem.Function(self.linear_space)
        function.interpolate(lambda x: formula(x / self.length))
        return function

    def unknowns(self, elements, *, as_vector=False):
        """Make the `functions` that hold a field for each element, and return the fields."""
        parts = self._blocks(elements) if self.recipe.blocked else self._one(elements, as_vector)
        units = zip(self.recipe.sizes, self.recipe.equations, strict=True)
        self.fields = [
            Field(self, *part, size=10.0**size, weight=10.0**equation)
            for part, (size, equation) in zip(parts, units, strict=False)
        ]
        return self.fields

    def _one(self, elements, as_vector):
        element = elements[0]
        if as_vector:
            element = basix.ufl.blocked_element(element, shape=(len(elements),))
        elif len(elements) > 1:
            element = basix.ufl.mixed_element(elements)
        space = fem.functionspace(self.mesh, element)
        u, v = fem.Function(space), ufl.TestFunction(space)
        self.functions = [u]
        if len(elements) == 1:
            return [(u, v, space)]
        spaces = [space.sub(number) for number in range(len(elements))]
        return zip(ufl.split(u), ufl.split(v), spaces, strict=True)

    def _blocks(self, elements):
        spaces = [fem.functionspace(self.mesh, element) for element in elements]
        self.functions = [fem.Function(space) for space in spaces]
        tests = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        return zip(self.functions, tests, spaces, strict=True)

    def _facets(self, marker):
        return mesh.locate_entities_boundary(self.mesh, self.dim - 1, marker)


@dataclass
class Field:
    """One unknown with its test function. `size` is its unit, and `weight` its equation's."""

    setting: Setting
    u: ufl.core.expr.Expr
    v: ufl.core.expr.Expr
    space: fem.FunctionSpace
    size: float
    weight: float
    floating: bool = False  # whether the equations leave a constant in it open
    dof_unit: float = 1.0  # of a degree of freedom that is no value at a point

    def coefficient(self, value, *, u=1, length=0, per=1.0):
        """The coefficient of a term in this equation that has these powers of u and of 1/length.

        `per` is the unit of whatever else the term holds.
        """
        units = self.weight * self.setting.length**length / (self.size**u * per)
        return self.setting.constant(value * units)

    def strong(self, most, *, times=1.0, **dimensions):
        """A coefficient of the recipe's strength, up to 10^most, which the loop may change."""
        value = times * 10.0 ** min(self.setting.recipe.strength, most)
        self.setting.strengths.append(self.coefficient(value, **dimensions))
        return self.setting.strengths[-1]

    def level(self, value):
        """A value of u."""
        return self.setting.constant(value * self.size)

    @property
    def home(self):
        """Which of the setting's `functions` holds it."""
        s = self.setting
        return [f is self for f in s.fields].index(True) if s.recipe.blocked else 0

    def components(self):
        """For each component: its local indices in its function's array, and its own space."""
        count = self.space.num_sub_spaces
        parts = [self.space.sub(number) for number in range(count)] or [self.space]
        if not parts[0].component():
            return [(np.arange(len(self.u.x.array)), self.space)]
        return [(np.ravel(indices), space) for space, indices in (p.collapse() for p in parts)]
