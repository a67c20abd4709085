"""Mesh files stay data. Each command here would only make a file in the test's own folder."""

import gmsh
import pytest
from geometry.samples import CUBE, SLAB, count, geo, gmsh_session, measure, msh

from fracfem.errors import FracfemWarning, InputError
from fracfem.geometry.meshes.loading import read_mesh


@pytest.fixture
def marker(tmp_path):
    yield tmp_path / "marker"
    assert not list(tmp_path.glob("marker*"))


@pytest.mark.parametrize(
    "command",
    [
        'SystemCall "touch {}";',
        'System/* */"touch {}";',
        'NonBlockingSystemCall "touch {}";',
        'a = "//"; SystemCall "touch {}";',
        'OnelabRun("job", "touch {}");',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch {}";',
        'CreateDir "{}";',
        "Plugin(Probe).Run; // {}",
        'General.LogFileName = "{}";',
    ],
)
def test_commands_are_refused_with_their_line(tmp_path, marker, command):
    with pytest.raises(InputError, match=r"Line 11 of .*model\.geo.*run a program"):
        read_mesh(geo(tmp_path, SLAB + command.format(marker)))


@pytest.mark.parametrize(
    "reader", ['Include "more.geo";', 'Merge "more.txt";', 'Merge StrCat("more.pos", "");']
)
def test_included_files_are_checked_too(tmp_path, marker, reader):
    geo(tmp_path, f'SystemCall "touch {marker}";', reader.split('"')[1])
    with pytest.raises(InputError, match=r"Line 1 of .*more\..*SystemCall"):
        read_mesh(geo(tmp_path, SLAB + reader))


@pytest.mark.parametrize(
    ("reader", "message"),
    [
        ('Include StrCat("more", ".geo");', r"Line 11 .* no file .*more\.geo"),
        ('Include "absent.geo";', "no file"),
        ('Include "model.geo";', "without end"),
    ],
)
def test_includes_that_cannot_be_followed(tmp_path, reader, message):
    with pytest.raises(InputError, match=message):
        read_mesh(geo(tmp_path, SLAB + reader))


def test_a_command_in_a_string_of_a_skipped_branch_does_not_run(tmp_path, marker):
    hidden = f"If (0) a = \"EndIf SystemCall 'touch {marker}'; //\";\n"
    with pytest.raises(InputError):
        read_mesh(geo(tmp_path, SLAB + hidden))


@pytest.mark.parametrize("command", ['Mesh 2; Save "{}.msh";', 'Printf("h") > "{}";'])
def test_writing_is_skipped(tmp_path, marker, command):
    with pytest.warns(FracfemWarning, match="Line 11 .* skipped"):
        domain = read_mesh(geo(tmp_path, SLAB + command.format(marker)))
    assert measure(domain.mesh) == pytest.approx(3)


def test_a_script_named_msh(tmp_path, marker):
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_mesh(geo(tmp_path, f'SystemCall "touch {marker}";\n$EndElements\n', "model.msh"))


@pytest.mark.parametrize("make", [geo, msh])
def test_an_options_file_beside_the_mesh_is_not_read(tmp_path, marker, make):
    path = make(tmp_path, SLAB)
    geo(tmp_path, f'SystemCall "touch {marker}";\n', path.name + ".opt")
    assert measure(read_mesh(path).mesh) == pytest.approx(3)


def test_harmless_uses_of_the_same_words(tmp_path):
    script = SLAB + '// SystemCall\nPhysical Curve("Exit") = {3}; Printf("Save it");'
    domain = read_mesh(geo(tmp_path, script + 'Physical Surface("Root System") = {1, 2}; Exit;'))
    assert domain.regions == ("Root System",)
    assert len(domain.facets("Exit")) == 4


def test_a_script_that_meshes_and_refines_itself(tmp_path):
    plain = read_mesh(geo(tmp_path, SLAB)).mesh
    assert count(read_mesh(geo(tmp_path, SLAB + "Mesh 2; RefineMesh;")).mesh) == 4 * count(plain)


def test_parts_in_other_folders_and_cad_files(tmp_path):
    (tmp_path / "parts").mkdir()
    with gmsh_session():
        gmsh.open(str(geo(tmp_path, CUBE)))
        gmsh.write(str(tmp_path / "parts" / "a cube.step"))
    geo(tmp_path / "parts", 'SetFactory("OpenCASCADE"); v() = ShapeFromFile("a cube.step");')
    domain = read_mesh(geo(tmp_path, 'Include "parts/model.geo";'), size=0.5)
    assert measure(domain.mesh) == pytest.approx(1)
