"""The C function that adds up an integral over some cells."""

from itertools import accumulate

import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from fracfem.assembly.batched.bases import Bases, rule_of
from fracfem.assembly.batched.lowering import Lowering, Shape
from fracfem.assembly.batched.program import Level, Program, Unsupported, Value

# The matrices of a batch of cells lie on the stack.
MOST_CELL_DOFS = 100
# A loop of at most so many rounds is written out, so that its sums stay in registers.
UNROLLED = 4

# The last batch is filled up with copies of the last cell, whose results are not used.
FUNCTION = """(void **arrays, const int *cells, long count, long points,
    double *out, const long *starts, const int *columns) {{
  {once}
  for (long first = 0; first < count; first += 4) {{
    const long lanes = count - first < 4 ? count - first : 4;
#define CELL(lane) cells[first + (lane < lanes ? lane : lanes - 1)]
    const long batch[4] = {{CELL(0), CELL(1), CELL(2), CELL(3)}};
    {before}
    for (long q = 0; q < points; q++) {{
      {inside}
    }}
    {after}
    for (long lane = 0; lane < lanes; lane++) {{
      {scatter}
    }}
  }}
}}"""


class Loop:
    """Writes the loop for a linear or bilinear cell integral, or raises `Unsupported`.

    `code` is a C function without its name. It reads `arrays`, and runs over `cells` and `points`.
    """

    def __init__(self, integral: ufl.Integral, arguments: tuple[ufl.Argument, ...]) -> None:
        spaces = [argument.ufl_function_space() for argument in arguments]
        mesh = getattr(spaces[0], "mesh", None)
        if mesh is None or integral.ufl_domain() != mesh.ufl_domain():
            raise Unsupported
        if integral.integral_type() != "cell" or spaces[-1] != spaces[0]:
            raise Unsupported
        self.cells = _cells_of(integral, mesh.topology.index_map(mesh.topology.dim).size_local)
        points, weights = rule_of(integral, mesh)
        self.points = len(weights)
        program = self._program = Program()
        self._bases = Bases(program, mesh, points)
        self._components = self._bases.of(spaces[0])
        *self._offsets, size = accumulate((basis.size for basis in self._components), initial=0)
        self._is_matrix = len(arguments) == 2
        self._width = size if self._is_matrix else 1
        if self._width > MOST_CELL_DOFS:
            raise Unsupported

        lowering = Lowering(program, self._bases, mesh)
        weight = program.value(f"all({program.array('weights', weights)}[q])", level=Level.POINT)
        measure = program.product(weight, lowering.volume)
        by_test: dict[Shape, list[tuple[tuple[Shape, ...], Value]]] = {}
        for shapes, factor in lowering.scalar(integral.integrand()).items():
            if [shape.argument for shape in shapes] != list(range(len(arguments))):
                raise Unsupported
            by_test.setdefault(shapes[0], []).append((shapes[1:], program.product(factor, measure)))
        self._before = [f"vec local[{size}][{self._width}] = {{0}};"]
        self._inside: list[str] = []
        self._after: list[str] = []
        for place, (test, terms) in enumerate(by_test.items()):
            self._add_rows(f"row{place}", test, terms)
        self.arrays = program.arrays
        self.code = self._function()

    def _add_rows(
        self, row: str, test: Shape, terms: list[tuple[tuple[Shape, ...], Value]]
    ) -> None:
        """Sum the terms of one test shape into a row, and add that to each test function's.

        If the shape is the same at all points, the second part is done once for the cell.
        """
        steady = len(self._bases.table(self._components[test.component], test.axis)) == 1
        (self._before if steady else self._inside).append(f"vec {row}[{self._width}] = {{0}};")
        for trials, factor in terms:
            if not trials:
                self._inside.append(f"{row}[0] += {factor.code};")
            for trial in trials:
                loop, place, shape = self._over(trial, "j")
                self._inside.append(f"{loop} {row}[{place}] += {shape} * {factor.code};")
        loop, place, shape = self._over(test, "i")
        added = f"{loop} {_repeat('j', self._width)} local[{place}][j] += {shape} * {row}[j];"
        (self._after if steady else self._inside).append(added)

    def _over(self, shape: Shape, index: str) -> tuple[str, str, str]:
        """Return a loop over a shape's basis functions, the place of each in a cell, and itself."""
        basis = self._components[shape.component]
        factors = self._bases.factors(basis, shape.axis)
        place = f"{self._offsets[shape.component]} + {index}"
        return _repeat(index, basis.size), place, f"{factors}[{index}]"

    def _scatter(self) -> list[str]:
        """Return the statements that add one cell's results to the vector or the matrix."""
        size = sum(basis.size for basis in self._components)
        lines = [f"int dofs[{size}];"]
        for basis, offset in zip(self._components, self._offsets, strict=True):
            node = f"{basis.cell_dofs}[{basis.size} * batch[lane] + i]"
            dof = f"{basis.block} * {node} + {basis.offset}"
            lines.append(f"{_repeat('i', basis.size)} dofs[{offset} + i] = {dof};")
        if not self._is_matrix:
            return [*lines, f"{_repeat('i', size)} out[dofs[i]] += local[i][0][lane];"]
        place = "place_of(columns, starts[dofs[i]], starts[dofs[i] + 1] - starts[dofs[i]], dofs[j])"
        loops = f"{_repeat('i', size)} {_repeat('j', size)}"
        return [*lines, f"{loops} out[{place}] += local[i][j][lane];"]

    def _function(self) -> str:
        statements = self._program.statements
        return FUNCTION.format(
            once="\n  ".join(statements[Level.ONCE]),
            before="\n    ".join([*statements[Level.CELL], *self._before]),
            inside="\n      ".join([*statements[Level.POINT], *self._inside]),
            after="\n    ".join(self._after),
            scatter="\n      ".join(self._scatter()),
        )


def _repeat(index: str, count: int) -> str:
    unrolled = f'_Pragma("GCC unroll {UNROLLED}") ' if count <= UNROLLED else ""
    return f"{unrolled}for (int {index} = 0; {index} < {count}; {index}++)"


def _cells_of(integral: ufl.Integral, owned: int) -> np.ndarray:
    """Return those of the integral's cells that this rank owns."""
    part, tags = integral.subdomain_id(), integral.subdomain_data()
    if part == "everywhere":
        return np.arange(owned, dtype=np.int32)
    tagged = isinstance(tags, MeshTags) and tags.dim == tags.topology.dim
    if not tagged or not isinstance(part, int | np.integer):
        raise Unsupported
    cells = tags.find(part)
    return np.array(cells[cells < owned], dtype=np.int32)
