"""Rewriting a gmsh script so that it starts no program, writes nothing, and still finds its files.

The copy lies in a scratch folder. Files that gmsh only reads as data, it reaches through a link to
the script's own folder. Files that it may run as scripts, it only ever sees as checked copies.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from fracfem.errors import InputError
from fracfem.geometry.formats.isolated.gmsh_session import SETTINGS

REFUSED = (
    *("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "SendToServer", "Solver"),
    *("Plugin", "ExternalProcess", "CommandLine", "CreateDir", "Sleep", "StringToName", "S2N"),
    *("WatchFilePattern", "LogFileName", "ErrorFileName", "TmpFileName"),
    *("OptionsFileName", "SessionFileName"),
)
# These only change the mesh, or the views from which sizes are taken.
HARMLESS_PLUGINS = ("AnalyseMeshQuality", "Crack", "MathEval", "ModifyComponents", "NewView")
SKIPPED = ("Save", "Print", "Printf")
SCRIPT_READERS = ("Include", "Merge", "MergeWithBoundingBox")
DATA_READERS = ("ShapeFromFile", "ListFromFile", "FileExists", "FixRelativePath", "AbsolutePath")
COMMANDS = re.compile("|".join([*REFUSED, *SKIPPED, *SCRIPT_READERS, "Exit"]))
MARK = "\x7f"  # breaks up those words inside strings, where gmsh can be led to read them as code
START = "\x01"  # stands for the start of a file's name, which gmsh has no way to ask for
BEFORE_STATEMENT = (";", "}", ")", "Else", "EndIf", "EndFor", "Return")
TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\s+|.""",
    re.DOTALL | re.ASCII,
)
PADDING = 4  # semicolons after the last word, so that a look ahead or behind finds one


@dataclass(frozen=True)
class Reading:
    """A place where a script reads a file."""

    script: Path
    line: int
    command: str

    def __str__(self) -> str:
        return f"Line {self.line} of '{self.script}'"


@dataclass
class Script:
    """One script's words, which `rewrite` replaces or wraps. Lines keep their numbers."""

    path: Path
    text: str
    home: Path  # a link to the script's folder
    # Gives the name of a file's checked copy, if the file exists.
    copy: Callable[[Reading, str], str | None]
    # Gives how the names of stand-ins begin, for a file whose name only gmsh can work out.
    stand_in: Callable[[Reading], str]
    legacy: bool
    notes: list[str] = field(default_factory=list)
    meshes_itself: bool = False
    looks_for_files: bool = False

    def rewrite(self) -> str:
        """Return the text for gmsh to run, or refuse the script."""
        tokens = TOKEN.findall(self.text)
        tokens = [_blank(token) if token[:2] in ("//", "/*") else token for token in tokens]
        lines = list(accumulate((token.count("\n") for token in tokens), initial=1))
        code = [i for i, token in enumerate(tokens) if not token.isspace()]
        self._words = [tokens[i] for i in code] + [";"] * PADDING
        self._new, self._before = list(self._words), [""] * len(self._words)
        self._closing = _closing_words(self._words)
        skipped_until = -1
        for n, word in enumerate(self._words[: len(code)]):
            place = Reading(self.path, lines[code[n]], word)
            if word in REFUSED and not (
                word == "Plugin" and self._words[n + 2] in HARMLESS_PLUGINS
            ):
                raise InputError(
                    f"{place} has `{word}`, which can run a program or write a file. "
                    "Remove it, or run the script in gmsh yourself and use the .msh."
                )
            if n > skipped_until and self._is_skipped(n, place):
                skipped_until = self._words.index(";", n)
            if n <= skipped_until:
                self._new[n] = _blank(word)
            else:
                self._translate(n, place)
        for n, i in enumerate(code):
            tokens[i] = self._before[n] + self._new[n]
        return "".join(tokens) + "\n"

    def _is_skipped(self, n: int, place: Reading) -> bool:
        """Whether the statement that starts here writes a file or would hide gmsh's messages."""
        words = self._words
        if words[n] not in SKIPPED:
            return words[n : n + 4] == ["General", ".", "Verbosity", "="]
        if words[n] == "Save" or ">" in words[n : words.index(";", n)]:
            self.notes.append(f"{place} writes a file with `{words[n]}`. It was skipped.")
        return True

    def _translate(self, n: int, place: Reading) -> None:
        """Change a word, or what follows it, if it would mean something else in the copy."""
        words, word = self._words, place.command
        if word in SCRIPT_READERS:
            end = words.index(";", n)
            if not self._use_copy(n + 1, end, place):
                self._new[n] = "Include"
                start = f' StrCat("{self.stand_in(place)}", StrReplace('
                self._wrap(n + 1, end, start, ', "/", "|"), ".geo")')
        elif word in DATA_READERS and n + 1 in self._closing:
            self.looks_for_files |= word == "FileExists"
            end = self._closing[n + 1]
            if word == "ShapeFromFile" and self._use_copy(n + 2, end, place):
                return
            if not (self.legacy and word == "FileExists"):
                self._find_from_home(n + 2, end)
        elif word == "FileName" and words[n - 2] == "]" and words[n + 1] == "=":  # of a field
            self._find_from_home(n + 2, words.index(";", n))
        elif words[n : n + 3] == ["General", ".", "FileName"] and words[n + 3] != "=":
            self._new[n : n + 3] = _quoted(f"{self.home}/{self.path.name}"), "", ""
        elif word in ("CurrentDirectory", "CurrentDir") and not self.legacy:
            self._new[n] = _quoted(f"{self.home}/")
        elif word == "CurrentFileName":
            self._new[n] = _quoted(self.path.name)
        elif word == "Exit":
            self._new[n] = "Abort"  # ends the script, and not the process
        elif word[0] in "\"'" and self._new[n] == word:
            self._new[n] = _marked(word)
        elif word == "Mesh" and words[n + 1] not in (".", ";", "=") and self._starts_statement(n):
            self.meshes_itself = True
            self._new[n] = f"{SETTINGS.format('')} Mesh"

    def _starts_statement(self, n: int) -> bool:
        return self._words[n - 1] in BEFORE_STATEMENT or self._words[n - 2] in ("Macro", "Function")

    def _use_copy(self, start: int, end: int, place: Reading) -> bool:
        """Put a copy's name in place of these words, if they are the plain name of a file."""
        word = self._words[start]
        plain = end == start + 1 and word[0] in "\"'"
        if name := plain and self.copy(place, word[1:-1]):
            self._new[start] = f'"{name}"'
        return bool(name)

    def _find_from_home(self, start: int, end: int) -> None:
        """Have gmsh look in the script's folder for the file in these words, unless absolute."""
        opening = f'StrReplace(StrReplace(StrCat("{START}", '
        self._wrap(start, end, opening, f'), "{START}/", "/"), "{START}", "{self.home}/")')

    def _wrap(self, start: int, end: int, opening: str, closing: str) -> None:
        """Put text round a file's name, which gmsh first rids of marks and of backslashes."""
        self._before[start] += f"{opening}StrReplace(StrReplace("
        self._before[end] = f', "{MARK}", ""), "\\", "/"){closing}{self._before[end]}'


def _closing_words(words: list[str]) -> dict[int, int]:
    """For each opening bracket, the position of the one that closes it."""
    closing, opened = {}, []
    for n, word in enumerate(words):
        if word in ("(", "["):
            opened.append(n)
        elif word in (")", "]") and opened:
            closing[opened.pop()] = n
    return closing


def _blank(text: str) -> str:
    return " " + "\n" * text.count("\n")


def _marked(text: str) -> str:
    return COMMANDS.sub(lambda found: MARK.join(found[0]), text)


def _quoted(text: str) -> str:
    return '"' + _marked(text.replace('"', "")) + '"'
