"""Copying gmsh's input to a scratch folder, with nothing left in it that runs or writes.

gmsh runs script text that it finds in a `.geo`, in a file of any other name, and in a `NAME.opt`
beside a file. So it only ever sees checked copies, alone in their folder.
"""

import codecs
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from fracfem.errors import InputError

REFUSED = (
    *("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "SendToServer", "Solver"),
    *("Plugin", "ExternalProcess", "CommandLine", "CreateDir", "Sleep", "StringToName", "S2N"),
    *("MergeWithBoundingBox", "WatchFilePattern", "LogFileName", "ErrorFileName", "TmpFileName"),
    *("OptionsFileName", "SessionFileName"),
)
SKIPPED = ("Save", "Print", "Printf")
READERS = ("Include", "Merge", "ShapeFromFile")
COMMANDS = re.compile("|".join([*REFUSED, *SKIPPED, *READERS, "Exit"]))
# Breaks up those words inside strings, where gmsh can be led to read them as code.
MARK = "\x7f"
TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\s+|.""",
    re.DOTALL | re.ASCII,
)
SHAPE_FILES = (".step", ".stp", ".iges", ".igs", ".brep", ".stl")
MOST_FILES = 1000


@dataclass
class Scratch:
    """The folder of copies, with the file that each stands for."""

    folder: Path
    notes: list[str]
    originals: dict[str, Path] = field(default_factory=dict)
    old_format: bool = False
    names_groups: bool = False
    meshes_itself: bool = False

    def add(self, path: Path, within: tuple[Path, ...] = ()) -> str:
        """Copy a file and those that it reads, and return the copy's name."""
        if path.resolve() in within or len(self.originals) >= MOST_FILES:
            raise InputError(f"'{path}' is included without end. Remove the `Include` that loops.")
        suffix = path.suffix.lower()
        suffix = suffix if suffix in (".msh", *SHAPE_FILES) else ".geo"
        copy = self.folder / f"input{len(self.originals)}{suffix}"
        self.originals[copy.name] = path
        if suffix == ".geo":
            copy.write_text(self._script(path, (*within, path.resolve())), "utf-8")
        elif suffix == ".msh":
            version, self.names_groups = _copy_msh(path, copy)
            self.old_format = version < 3 and not within
        else:
            shutil.copyfile(path, copy)
        return copy.name

    def _script(self, path: Path, within: tuple[Path, ...]) -> str:
        tokens = TOKEN.findall(_decode(path.read_bytes()))
        tokens = [" " + "\n" * t.count("\n") if t[:2] in ("//", "/*") else t for t in tokens]
        code = [i for i, token in enumerate(tokens) if not token.isspace()]
        words = [tokens[i] for i in code] + [";"] * 3
        skipping = False
        for n, i in enumerate(code):
            word = words[n]
            if word in REFUSED:
                raise InputError(
                    f"{_line(path, tokens, i)} has `{word}`, which can run a program or write a "
                    "file. Remove it, or run the script in gmsh yourself and use the .msh."
                )
            if word in SKIPPED and not skipping:
                skipping = True
                if word == "Save" or ">" in words[n : words.index(";", n)]:
                    self.notes.append(
                        f"{_line(path, tokens, i)} writes a file with `{word}`. It was skipped."
                    )
            if skipping:
                tokens[i], skipping = " " + "\n" * word.count("\n"), word != ";"
            elif word in READERS:
                at = n + 1 + (words[n + 1] == "(")
                source = _named_file(path, words[at], words[at + 1])
                if source is None or not source.is_file():
                    fault = f"There is no file '{source}'" if source else "Name it in plain quotes"
                    raise InputError(f"{_line(path, tokens, i)} reads a file. {fault}.")
                if word == "Include" and source.suffix.lower() in (".msh", *SHAPE_FILES):
                    raise InputError(f"{_line(path, tokens, i)} must use `Merge`, not `Include`.")
                tokens[code[at]] = f'"{self.add(source, within)}"'
            elif word == "Exit":
                tokens[i] = "Abort"  # ends the script, and not the process
            elif word[0] in "\"'":
                tokens[i] = COMMANDS.sub(lambda found: MARK.join(found[0]), tokens[i])
            elif word == "Mesh" and words[n + 1] not in (".", ";"):
                self.meshes_itself = True
        return "".join(tokens) + "\n"


def _named_file(script: Path, word: str, following: str) -> Path | None:
    if len(word) < 2 or word[0] not in "\"'" or following not in ";)":
        return None
    return script.parent / word[1:-1].replace("\\", "/")


def _line(path: Path, tokens: list[str], index: int) -> str:
    number = 1 + sum(token.count("\n") for token in tokens[:index])
    return f"Line {number} of '{path}'"


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _copy_msh(path: Path, copy: Path) -> tuple[float, bool]:
    """Copy a mesh that starts and ends as one should: its version, and whether it names groups."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = _decode(data).encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.match(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+[01]\s+\d", data)
    if not header:
        raise InputError(
            f"'{path}' is not a gmsh mesh: it does not start with $MeshFormat. "
            "Save it from gmsh in format 4.1 or 2.2. A script must be named .geo."
        )
    whole = b"$EndElements" in data
    if not whole or not re.search(rb"\$End\w+\s*$", data[-4096:]):
        raise InputError(
            f"The mesh '{path}' is cut short, or was saved before it was meshed: "
            f"it lacks {'its last line' if whole else '$EndElements'}. Save or copy it again."
        )
    copy.write_bytes(data)
    return float(header[1]), re.search(rb"\$PhysicalNames\s+[1-9]", data[:256]) is not None
