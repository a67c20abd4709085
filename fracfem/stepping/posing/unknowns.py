"""A problem's unknowns as the one function that the solver works on."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.forms.blocked.joined import JoinedFunction, JoinedSpace, MappedSpace, blocks_of
from fracfem.forms.blocked.joining import joined_form
from fracfem.forms.traversal import fold, rebuilt
from fracfem.stepping.posing.problem import Problem
from fracfem.stepping.posing.requirements import null_parts
from fracfem.stepping.posing.submeshes import check_submeshes


class Unknowns:
    """Gives a problem one form `F` in one function `u`, which it keeps in step with the user's.

    A single unknown shares its array with u. Several are copied. Its methods are collective.
    """

    def __init__(self, problem: Problem) -> None:
        forms, self._functions = problem._forms, problem._unknowns
        self.F, self.u = forms[0], self._functions[0]
        self.meshes = [self.u.function_space.mesh]
        self._parallel = self.meshes[0].comm.size > 1
        null = [null_parts(entry, self._functions) for entry in problem.nullspace]
        self.nullspace = [parts[0] for parts in null if parts[0] is not None]
        # Each of several unknowns, with its places in u and its values when the two last agreed.
        self._copies: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        if len(forms) == 1 and not problem.entity_maps:
            return
        self.meshes = check_submeshes(forms, self._functions, problem.entity_maps)
        spaces = [MappedSpace(f.function_space, problem.entity_maps) for f in self._functions]
        if len(spaces) == 1:
            self.u = fem.Function(spaces[0], self.u.x)
            self.F = _written_in(self.F, self._functions[0], self.u)
            return
        self.u = JoinedFunction(JoinedSpace(spaces))
        self.F = joined_form(forms, self._functions, self.u)
        self.nullspace = [self._joined(parts) for parts in null]
        for function, block in zip(self._functions, blocks_of(self.u.function_space), strict=True):
            self._copies.append((function.x.array, block.dofs, function.x.array.copy()))
            self.u.x.array[block.dofs] = function.x.array

    def take_edits(self) -> None:
        """Take up what the user has set. The owned values are enough, and give the ghosts."""
        for array, dofs, agreed in self._copies:
            if not np.array_equal(array, agreed):
                self.u.x.array[dofs] = agreed[:] = array
        if self._parallel:
            self.u.x.scatter_forward()

    def show(self) -> None:
        """Let the user's functions hold the values of u."""
        for array, dofs, agreed in self._copies:
            array[:] = agreed[:] = self.u.x.array[dofs]
        for function in self._functions:
            # PETSc keeps norms until it is told of a change. DOLFINx makes its vector at first use.
            if vector := getattr(function.x, "_petsc_x", None):
                vector.stateIncrease()

    def _joined(self, parts: list[fem.Function | None]) -> JoinedFunction:
        """Return the function that has these parts, where None stands for 0."""
        whole = JoinedFunction(self.u.function_space)
        for part, block in zip(parts, whole.function_space.blocks, strict=True):
            if part is not None:
                whole.x.array[block.dofs] = part.x.array
        return whole


def _written_in(form: ufl.Form, given: fem.Function, u: fem.Function) -> ufl.Form:
    """Return a form with u in place of the given unknown, and with u's own test function."""
    test = ufl.TestFunction(u.function_space)

    def visit(node: Expr, operands: list[Expr]) -> Expr:
        if isinstance(node, ufl.Argument):
            return test
        return u if node is given else rebuilt(node, operands)

    return ufl.Form([i.reconstruct(integrand=fold(i.integrand(), visit)) for i in form.integrals()])
