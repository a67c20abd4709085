import errno
import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import create_mesh
from geometry.samples import field, mixed, unit, vector

from fracfem.errors import InputError, RunError
from fracfem.storage.checkpoints.fingerprints import fingerprint
from fracfem.storage.checkpoints.vectors import read_vectors, verify, write_checkpoint


def read_header(comm, path):
    return verify(comm, path).description["header"]


@pytest.fixture
def u():
    return field(unit("triangle", 6), 2)


@pytest.fixture
def path(tmp_path, u):
    write_checkpoint(tmp_path / "state", u.function_space, [u.x.array, -u.x.array], {"step": 3})
    return tmp_path / "state"


def test_the_header_is_exact(tmp_path, u):
    arrays = [np.random.default_rng(0).random((3, 2)).T, np.arange(3), np.empty((0, 2))]
    arrays += [np.array([1j]), np.array([True]), np.array(2.5)]
    plain = {"t": 0.1 + 0.2, "least": 5e-324, "most": np.inf, "é": [None, True], "n": np.int64(7)}
    write_checkpoint(tmp_path / "state", u.function_space, [], plain | {"in": {"arrays": arrays}})
    header = read_header(MPI.COMM_WORLD, tmp_path / "state")
    for read, written in zip(header.pop("in")["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(read, written, strict=True)
    assert header == plain


def test_the_vectors_are_exact_and_stored_once(path, u):
    into = np.zeros((2, len(u.x.array)))
    read_vectors(path, u.function_space, into)
    assert np.array_equal(into, [u.x.array, -u.x.array])
    assert path.stat().st_size < into.nbytes + 500
    assert os.listdir(path.parent) == ["state"]


def test_a_file_of_format_1_still_opens():
    path, u = Path(__file__).with_name("format_1.checkpoint"), vector(unit("triangle", 2))
    header, array = read_header(MPI.COMM_WORLD, path), np.empty_like(u.x.array)
    read_vectors(path, u.function_space, [array])
    assert array == pytest.approx(u.x.array, abs=1e-13)
    assert header["times"].tolist() == [0, 1e-20, 1]
    assert header["data"] == fingerprint(u.function_space, [u.x.array])


def test_a_file_of_format_2_still_opens():
    u = mixed(unit("triangle", 2))
    array = np.empty_like(u.x.array)
    read_vectors(Path(__file__).with_name("format_2.checkpoint"), u.function_space, [array])
    assert array == pytest.approx(u.x.array, abs=1e-13)


def test_any_damage_is_refused_and_left_alone(path, u):
    whole = path.read_bytes()
    places = [*range(40), *range(40, len(whole), 61), len(whole) - 1]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in places]
    for damaged in [*flipped, *(whole[:i] for i in places), whole + b"\0"]:
        path.write_bytes(damaged)
        into = np.zeros((2, len(u.x.array)))
        with pytest.raises(InputError, match="left as it is"):
            read_header(MPI.COMM_WORLD, path)
        with pytest.raises(InputError, match="left as it is"):
            read_vectors(path, u.function_space, into)
        assert path.read_bytes() == damaged and not into.any()


def test_newer_foreign_and_missing_files(path):
    whole = path.read_bytes()
    for content, message in [(whole[:16] + b"\3" + whole[17:], "version 3"), (b"t,u\n", "not a")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_header(MPI.COMM_WORLD, path)
    with pytest.raises(InputError, match="No such file"):
        read_header(MPI.COMM_WORLD, path.with_name("absent"))


def test_another_problem(path, u):
    with pytest.raises(InputError, match="holds 2 vectors"):
        read_vectors(path, u.function_space, [u.x.array])
    u.function_space.mesh.geometry.x[20, 0] += 1e-4
    for other in (u, field(unit("triangle", 12), 1)):  # both have as many unknowns
        with pytest.raises(InputError, match="another mesh or element"):
            read_vectors(path, other.function_space, [other.x.array] * 2)


def test_a_full_disk_keeps_the_old_file(path, u, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space left"):
        write_checkpoint(path, u.function_space, [u.x.array], {"step": 4})
    assert read_header(MPI.COMM_WORLD, path) == {"step": 3}
    assert os.listdir(path.parent) == ["state"]


@pytest.mark.parametrize("note", [object(), np.array([None]), {(1, 2): 3}])
def test_objects_are_never_pickled(path, u, note):
    with pytest.raises(InputError, match="notes may hold"):
        write_checkpoint(path, u.function_space, [], {"note": note})


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_fingerprints_see_changes_and_not_round_off(scale):
    u = mixed(unit("triangle"))
    V, values, random = u.function_space, scale * u.x.array, np.random.default_rng(0)
    noisy = [values * (1 + 1e-13 * random.normal(size=len(values))) for _ in range(20)]
    assert {fingerprint(V, [array]) for array in noisy} == {fingerprint(V, [values])}
    nudged = values + 0.01 * scale * (np.arange(len(values)) == 5)
    changed = [values, -values, 1.0001 * values, values[::-1], nudged, 0 * values]
    assert len({fingerprint(V, [array]) for array in changed}) == len(changed)


def test_a_verified_file_that_has_changed_is_checked_again(path, u):
    verified = verify(MPI.COMM_WORLD, path)
    path.with_name("new").write_bytes(path.read_bytes()[:-1])
    path.with_name("new").replace(path)
    with pytest.raises(InputError, match="checksum"):
        read_vectors(verified, u.function_space, np.zeros((2, len(u.x.array))))


def square(cells):
    """The unit square, with its vertices numbered row by row."""
    points = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return create_mesh(MPI.COMM_SELF, np.array(cells), element, points)


def test_the_cells_count_and_not_how_they_are_listed(tmp_path):
    listed, turned, other = [[0, 1, 3], [0, 2, 3]], [[2, 3, 0], [3, 1, 0]], [[0, 1, 2], [1, 2, 3]]
    u, same, flipped = (mixed(square(cells)) for cells in (listed, turned, other))
    write_checkpoint(tmp_path / "state", u.function_space, [u.x.array], {})
    read = np.zeros_like(u.x.array)
    read_vectors(tmp_path / "state", same.function_space, [read])
    assert read == pytest.approx(same.x.array, abs=1e-12) and not np.allclose(read, u.x.array)
    with pytest.raises(InputError, match="another mesh"):
        read_vectors(tmp_path / "state", flipped.function_space, [read])


LINEAR, BUBBLE = (basix.ufl.element(name, "triangle", k) for name, k in [("P", 1), ("Bubble", 3)])


@pytest.mark.parametrize(
    ("element", "oriented"),
    [
        (basix.ufl.element("RT", "triangle", 2), True),
        (
            basix.ufl.element(
                "DG", "triangle", 1, basix.LagrangeVariant.legendre, discontinuous=True
            ),
            True,
        ),
        (basix.ufl.element("CR", "triangle", 1), False),
        (basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True), False),
        (basix.ufl.blocked_element(basix.ufl.enriched_element([LINEAR, BUBBLE]), (2,)), False),
        (basix.ufl.quadrature_element("triangle", (2,), degree=2), False),
    ],
    ids=["RT", "Legendre", "CR", "symmetric", "MINI", "quadrature"],
)
def test_unknowns_that_turn_with_their_cell_are_never_misread(tmp_path, element, oriented):
    V, turned = (
        fem.functionspace(square(cells), element)
        for cells in ([[0, 1, 3], [0, 2, 3]], [[2, 3, 0], [3, 1, 0]])
    )
    values = np.arange(len(fem.Function(V).x.array), dtype=float)
    write_checkpoint(tmp_path / "state", V, [values], {})
    read = np.zeros_like(values)
    read_vectors(tmp_path / "state", V, [read])
    assert np.array_equal(read, values)
    if oriented:
        with pytest.raises(InputError, match="how the mesh is divided"):
            read_vectors(tmp_path / "state", turned, [read])
    else:
        read_vectors(tmp_path / "state", turned, [read])
        origins = V.tabulate_dof_coordinates()[read.astype(int)[:: V.dofmap.bs] // V.dofmap.bs]
        assert origins == pytest.approx(turned.tabulate_dof_coordinates())
