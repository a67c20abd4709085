"""Small cases, and readers for what a run leaves behind."""

import json
import math
from pathlib import Path
from xml.etree import ElementTree

import meshio
import mpmath
import numpy as np

# u = E(-π² √t) sin πx, with E the Mittag-Leffler function of order 1/2.
ROD = """
[mesh]
shape = "interval"
cells = 16
[equation]
alpha = 0.5
initial = "sin(pi*x)"
[[boundary]]
on = "all"
type = "dirichlet"
[time]
end = 1
steps = 20
[output]
probes = [[0.5], [0.3]]
plots = false
"""
ROD_EXACT = "equation.exact=mittag_leffler(alpha, -pi^2 * t^alpha) * sin(pi*x)"

# u = t (1 + x + 2y), which L1 with linear elements holds exactly.
PLANE = """
[mesh]
shape = "rectangle"
cells = 4
[equation]
alpha = 0.5
source = "(1 + x + 2*y) * t^(1 - alpha) / gamma(2 - alpha)"
exact = "t * (1 + x + 2*y)"
[[boundary]]
on = "all"
type = "dirichlet"
value = "t * (1 + x + 2*y)"
[time]
end = 1
steps = 10
[solver]
tolerance = 1e-12
[output]
probes = [[0, 0], [0.5, 0.5], [1, 1]]
plots = false
"""


def decay(rate, t=1.0):
    """The solution of D^(1/2) u = -rate u from u = 1."""
    z = mpmath.mpf(rate * math.sqrt(t))
    return float(mpmath.exp(z**2) * mpmath.erfc(z))


def write_case(folder, text, name="case.toml"):
    (folder / name).write_text(text)
    return folder / name


def read_summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def read_series(folder):
    return np.loadtxt(Path(folder) / "series.csv", delimiter=",", skiprows=1, ndmin=2)


def read_fields(folder):
    """Each saved time with its rows of (x, y, z, u), sorted, whatever the number of ranks."""
    fields = []
    for index in Path(folder).glob("*.pvd"):
        for entry in ElementTree.parse(index).iter("DataSet"):
            path = index.parent / entry.get("file")
            pieces = [path]
            if path.suffix == ".pvtu":
                listed = ElementTree.parse(path).iter("Piece")
                pieces = [path.parent / piece.get("Source") for piece in listed]
            meshes = [meshio.read(piece) for piece in pieces]
            rows = np.vstack([np.column_stack([m.points, m.point_data["u"]]) for m in meshes])
            _, first = np.unique(rows[:, :3].round(9) + 0.0, axis=0, return_index=True)
            fields.append((float(entry.get("timestep")), rows[first]))
    return fields


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def assert_same_results(folder, wanted, tolerance=1e-8):
    np.testing.assert_allclose(read_series(folder), read_series(wanted), rtol=0, atol=tolerance)
    fields, wanted_fields = read_fields(folder), read_fields(wanted)
    assert [t for t, _ in fields] == [t for t, _ in wanted_fields]
    for (_, rows), (_, wanted_rows) in zip(fields, wanted_fields, strict=True):
        np.testing.assert_allclose(rows, wanted_rows, rtol=0, atol=tolerance)
    summary, wanted_summary = read_summary(folder), read_summary(wanted)
    for key in ("status", "steps", "dofs", "warnings"):
        assert summary[key] == wanted_summary[key]
    np.testing.assert_allclose(summary["range"], wanted_summary["range"], rtol=0, atol=tolerance)
    for key, error in wanted_summary.get("error", {}).items():
        assert abs(summary["error"][key] - error) <= tolerance
