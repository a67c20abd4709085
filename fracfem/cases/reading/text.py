"""A case file as editors really save it, and the `--set` options on top of it."""

import re
import tomllib
import unicodedata
from pathlib import Path

from fracfem.cases.case import REPEATED
from fracfem.errors import InputError, option
from fracfem.expressions.parser import DECIMAL_COMMA
from fracfem.storage.decoding import decode

MAX_BYTES = 4_000_000
# Strings of each of TOML's four kinds, and comments.
WORDS = (
    r'"{3}(?:\\[\s\S]|[^\\])*?"{3,5}|'
    r"'{3}[\s\S]*?'{3,5}|"
    r'"(?:\\.|[^"\\\n])*"|'
    r"'[^'\n]*'|#.*"
)
VALUE_ENDS = r"(?=[ \t]*(?:[#,}]|$))"
# What `_repaired` looks at: a path in double quotes, True or False, or words to pass over.
SUSPECT = re.compile(
    r'(?im)(?P<key>\b(?:file|facets|directory)[ \t]*=[ \t]*)(?!""")'
    rf'(?P<path>"(?:\\.|[^"\\\n])*"{VALUE_ENDS}|"[^"\n]*")'
    rf"|=[ \t]*(?P<truth>true|false){VALUE_ENDS}|{WORDS}"
)
BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
# The escapes that a path may well mean. In a Windows path, \n and \t start the names of folders.
MEANT = re.compile(r'\\(?:[\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
# What a line that TOML refuses may look like outside its strings, and the cure.
SLIPS = (
    (r"[“”‘’„]", "Those are typographic quotes: write plain ones, \" or '."),
    (r"[\u00a0\u200b\u202f\ufeff]", "The line holds an invisible character: type it again."),
    (r"=\s*[-+]?\d+,\d", DECIMAL_COMMA),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "TOML needs a digit on both sides of a point: 0.5, 1.0."),
    (r"^\s*```", "That line marks a block of Markdown: remove it."),
    (r"^\s*(//|;|%)", "A comment starts with #."),
    (r"^[^=]*:", "Write key = value."),
    (r"([^\W!-~]\w*|\w +\w+)\s*=", 'A name with accents or spaces goes in quotes: "a b" = 1.'),
    (r"=.*([^\W\deE]|[*/^(−])", 'Words and expressions go in quotes: source = "2*x".'),
)


def load(path: Path) -> dict[str, object]:
    """Read the tables of a case file, or say what is wrong with its text."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no case file '{path}'. `fracfem new` writes one.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"The case file '{path}' cannot be read: {error}.") from None
    if len(data) > MAX_BYTES or data.startswith(b"$MeshFormat"):
        raise InputError(
            f"'{path}' is not a case file, which is TOML text of at most {MAX_BYTES:,} bytes. "
            "A mesh is named inside the case, as `file` under [mesh]."
        )
    text = re.sub(r"\r+\n?", "\n", decode(data, path)).rstrip("\x1a")
    text = unicodedata.normalize("NFC", text)
    text = SUSPECT.sub(_repaired, text)
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"'{path}' is not valid TOML: {error}.{_slip(text, error)}") from None
    except RecursionError:
        raise InputError(f"'{path}' nests its lists or tables too deeply.") from None
    # Valid TOML, but [0,25, 0,5] is more likely two numbers than four.
    for entries in re.findall(r"\[[^][]*\]", re.sub(WORDS, "", text)):
        if re.search(r"\d, ", entries) and re.search(r"(?<![\w.])\d+,\d+(?![\d.])", entries):
            raise InputError(
                f"In '{path}', the list {entries[:80]} is ambiguous. {DECIMAL_COMMA} "
                "If not, put a space after each comma."
            )
    return document


def override(document: dict[str, object], setting: str) -> None:
    """Apply one `table.key=value`. An empty value removes the key."""
    dotted, equals, text = (part.strip() for part in setting.partition("="))
    keys = [key.strip().strip("\"'") for key in re.sub(r"\[(\d+)\]", r".\1", dotted).split(".")]
    if not equals or not all(keys):
        raise InputError(
            f"{option('--set')} takes table.key=value, such as time.steps=256, not '{setting}'."
        )
    # The user's own names are told apart by their letter case, and keywords are not.
    keywords = 1 if keys[0].lower() == "parameters" else 3 if keys[0].lower() in REPEATED else 2
    place = 1  # of the number that picks one of several tables
    if [key.lower() for key in keys[:2]] == ["fit", "curve"]:
        keywords, place = 4 if keys[2:3] and keys[2].isdecimal() else 3, 2
    table: object = document
    named = option(f"--set {dotted}={text}")
    for level, word in enumerate(keys):
        if isinstance(table, list) and level == place:
            if word.isdecimal() and len(word) < 9 and 1 <= int(word) <= len(table):
                if level < len(keys) - 1:
                    table = table[int(word) - 1]
                else:
                    table[int(word) - 1 : int(word)] = [_value(word, text)] if text else []
                continue
            if word.isdecimal() or len(table) != 1:
                kind, key = ".".join(keys[:place]), "value" if place == 1 else "model"
                raise InputError(
                    f"{named}: the case has {len(table)} [[{kind}]] tables. "
                    f"Name one by its number, counted from 1, as in {kind}.1.{key}."
                )
            table = table[0]
        if not isinstance(table, dict):
            raise InputError(f"{named}: `{'.'.join(keys[:level])}` is not a table.")
        if level < keywords:
            word = next((key for key in table if key.lower() == word.lower()), word)
        if level < len(keys) - 1:
            table = table.setdefault(word, {})
        elif text:
            table[word] = _value(word, text)
        elif table.pop(word, None) is None:
            raise InputError(f"{named} removes a key, but the case has no `{dotted}`.")


def _repaired(match: re.Match[str]) -> str:
    """Mend `True`, and a Windows path whose backslashes would be misread. Leave all else."""
    if match["truth"]:
        return match[0].lower()
    path = match["path"]
    if path is None or re.fullmatch(r'"[^\\"]*"', MEANT.sub("", path)):
        return match[0]
    return match["key"] + BACKSLASH.sub("/", path)


def _value(key: str, text: str) -> object:
    """Read the value of a `--set` as TOML, or else as a bare string."""
    name = key if key.isascii() and key.isalpha() else "value"
    try:
        document = tomllib.loads(SUSPECT.sub(_repaired, f"{name} = {text}"))
    except (ValueError, RecursionError):
        return text
    return document[name] if len(document) == 1 else text


def _slip(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line[:200]
    bare = re.sub(rf"{WORDS}|\b(true|false|inf|nan)\b", "", line)
    hint = next((f" {cure}" for pattern, cure in SLIPS if re.search(pattern, bare)), "")
    if re.search("overwrite|twice", str(error)):
        hint = " A key or table stands twice. Several boundaries are each headed [[boundary]]."
    return f"{hint}\n    {''.join(c if c.isprintable() else ' ' for c in line)}"
