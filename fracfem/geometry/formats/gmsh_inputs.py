"""Copying gmsh's input to a scratch folder, with nothing left in it that runs or writes.

gmsh runs script text that it finds in a `.geo`, in a file of any name that it does not know, and in
a `NAME.opt` beside a file. So it only ever sees checked copies, alone in their folder.
"""

import codecs
import os
import re
import shutil
import struct
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from fracfem.errors import InputError
from fracfem.geometry.formats.gmsh_scripts import MARK, Reading, Script

# Every build of gmsh reads these as data, and never as a script.
DATA_FILES = (
    *(".step", ".stp", ".iges", ".igs", ".brep", ".xao", ".stl", ".ply", ".ply2", ".off"),
    *(".vtk", ".unv", ".mesh", ".med", ".bdf", ".nas", ".wrl", ".vrml", ".p3d"),
)
DATA_HEADERS = (b"$MeshFormat", b"$PostFormat")  # and so it does a file that starts with these
# In a file of options: what is only text, any setting of the mesh, and one of plain arithmetic.
TEXT = re.compile(r'"(?:[^"\\]|\\.)*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
SETTING = re.compile(r"\b(?:Mesh|Geometry)\.\w+\s*[-+*/]?=\s*[^\s;][^;]*;")
ARITHMETIC = re.compile(r"[\w.]+\s*[-+*/]?=(?:[-+*/^().\deE\s]|\bPi\b)+;")
STAND_IN = re.compile(r"Unable to open file '(?:.*/)?(wanted(\d+)_(.*)\.geo)'")
UTF16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
LEAST_BYTES = 4  # that a node or an element takes in any format
HEAD, TAIL = 256, 4096  # bytes in which to look for a mesh's first sections, and for its last line


@dataclass
class Scratch:
    """The folder of copies. `legacy` hides from gmsh what release 0.1.0 hid."""

    folder: Path
    notes: list[str]
    legacy: bool = False
    originals: dict[str, Path] = field(default_factory=dict)  # by the name of the copy
    old_format: bool = False
    names_groups: bool = False
    meshes_itself: bool = False
    looks_beside: bool = False  # whether it asks if a file exists, or has a file of options
    readings: list[Reading] = field(default_factory=list)  # of files that only gmsh can name
    _copies: dict[Path, str] = field(default_factory=dict)
    _reads: dict[Path, set[Path]] = field(default_factory=dict)
    _waiting: list[str] = field(default_factory=list)

    def add(self, path: Path) -> str:
        """Copy a file and those that it names plainly, and return the copy's name."""
        name = self._name(path)
        self._copy_waiting()
        return name

    def supply(self, errors: list[str]) -> bool:
        """Copy the files that gmsh's errors say it asked for, and say whether there were any.

        gmsh includes a stand-in whose name holds that of the file. The stand-in reads the copy.
        """
        supplied = False
        for found in filter(None, map(STAND_IN.search, errors)):
            reading, name = self.readings[int(found[2])], found[3].replace("|", "/")
            if copy := self._copy(reading, name):
                (self.folder / found[1]).write_text(f'{reading.command} "{copy}";\n')
                supplied = True
            elif not supplied:  # a later name may be wrong for want of an earlier file
                missing = self.restore_names(str(reading.script.parent / name))
                raise InputError(f"{reading} reads a file. There is no file '{missing}'.")
        self._copy_waiting()
        return supplied

    def refuse_loops(self) -> None:
        """Refuse scripts that include one another. A guard may end that, so ask after a failure."""
        try:
            TopologicalSorter(self._reads).prepare()
        except CycleError as loop:
            raise InputError(
                f"'{loop.args[1][0]}' is included without end. Remove the `Include` that loops."
            ) from None

    def restore_names(self, message: str) -> str:
        """Put the user's names in place of those of the copies and links."""
        message = re.sub(rf"{re.escape(str(self.folder))}/home\d+/", "", message.replace(MARK, ""))
        return re.sub(
            r"input\d+\.\w+", lambda name: self.originals.get(name[0], Path(name[0])).name, message
        )

    def _copy(self, reading: Reading, name: str) -> str | None:
        """Name the copy of a file that a script reads, or nothing if there is no such file."""
        source = reading.script.parent / name.replace("\\", "/")
        if not os.path.isfile(source):
            return None
        copy = self._name(source)
        if reading.command == "Include" and not copy.endswith(".geo"):
            raise InputError(f"{reading} must use `Merge`, not `Include`.")
        self._reads.setdefault(reading.script, set()).add(self.originals[copy])
        return copy

    def _stand_in(self, reading: Reading) -> str:
        self.readings.append(reading)
        return f"wanted{len(self.readings) - 1}_"

    def _name(self, path: Path) -> str:
        """Name a file's one copy, whose suffix tells gmsh how to read it."""
        place, suffix = path.parent.resolve() / path.name, path.suffix.lower()
        if place not in self._copies:
            if suffix not in (".geo", ".msh", *DATA_FILES):
                with path.open("rb") as file:
                    suffix = ".pos" if file.read(HEAD).startswith(DATA_HEADERS) else ".geo"
            name = self._copies[place] = f"input{len(self.originals)}{suffix}"
            self.originals[name] = path
            self._waiting.append(name)
        return self._copies[place]

    def _copy_waiting(self) -> None:
        while self._waiting:
            copy = self.folder / self._waiting.pop()
            path = self.originals[copy.name]
            if copy.suffix == ".geo":
                self._copy_script(path, copy)
            elif copy.suffix == ".msh":
                alone = len(self.originals) == 1
                version, self.names_groups = _copy_msh(path, copy, needs_elements=alone)
                self.old_format = version < 3 and alone
            else:
                shutil.copyfile(path, copy)

    def _copy_script(self, path: Path, copy: Path) -> None:
        home = self.folder / copy.stem.replace("input", "home")
        home.symlink_to(path.parent.resolve())
        text = _decode(path.read_bytes())
        script = Script(path, text, home, self._copy, self._stand_in, self.legacy, self.notes)
        copy.write_text(script.rewrite(), "utf-8")
        beside = Path(f"{path}.opt")
        options = _options(beside) if os.path.isfile(beside) and not self.legacy else []
        if options:
            Path(f"{copy}.opt").write_text("\n".join(options) + "\n")
        self.meshes_itself |= script.meshes_itself
        self.looks_beside |= script.looks_for_files or _has_options(beside)


def _settings(path: Path) -> list[str]:
    return SETTING.findall(TEXT.sub(" ", _decode(path.read_bytes())))


def _has_options(path: Path) -> bool:
    return os.path.isfile(path) and bool(_settings(path))


def _options(path: Path) -> list[str]:
    """Return the settings of the mesh in a file of options. Nothing else in it is run."""
    settings = _settings(path)
    for setting in settings:
        if not ARITHMETIC.fullmatch(setting):
            raise InputError(
                f"'{path}' has `{' '.join(setting.split())}`, but only numbers and arithmetic are "
                "read from a file of options. Move that line into the script."
            )
    return settings


def _decode(data: bytes) -> str:
    """Read text as any editor may have saved it."""
    if data.startswith(UTF16):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _copy_msh(path: Path, copy: Path, *, needs_elements: bool) -> tuple[float, bool]:
    """Copy a mesh that starts and ends as one should: its version, and whether it names groups."""
    data = path.read_bytes()
    if data.startswith(UTF16):
        data = _decode(data).encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.match(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+\d", data)
    if not header:
        raise InputError(
            f"'{path}' is not a gmsh mesh: it does not start with $MeshFormat. "
            "Save it from gmsh in format 4.1 or 2.2. A script must be named .geo."
        )
    whole = b"$EndElements" in data or not needs_elements
    if not whole or not re.search(rb"\$End\w+\s*$", data[-TAIL:]):
        raise InputError(
            f"The mesh '{path}' is cut short, or was saved before it was meshed: "
            f"it lacks {'its last line' if whole else '$EndElements'}. Save or copy it again."
        )
    version = float(header[1])
    _check_counts(path, data, binary=version >= 4 and header[2] == b"1", blocks=version >= 4)
    copy.write_bytes(data)
    return version, re.search(rb"\$PhysicalNames\s+[1-9]", data[:HEAD]) is not None


def _check_counts(path: Path, data: bytes, *, binary: bool, blocks: bool) -> None:
    """Refuse more nodes or elements than the file has room for. gmsh would make room for all."""
    for section in re.finditer(rb"\$(Nodes|Elements)\r?\n", data):
        line, count = data[section.end() : section.end() + HEAD], 0
        if binary and len(line) >= 16:
            count = min(struct.unpack_from(f"{order}2Q", line)[1] for order in "<>")
        elif found := re.match(rb"\s*\d+\s+(\d+)" if blocks else rb"\s*(\d+)", line):
            count = int(found[1])
        if count * LEAST_BYTES > len(data):
            raise InputError(
                f"The mesh '{path}' is damaged: it claims {count:,} {section[1].decode().lower()} "
                f"in {len(data):,} bytes. Save or copy it again."
            )
