"""`fracfem new`: a case file to start from."""

import json
import os
import shlex
from pathlib import Path

from fracfem.errors import InputError, suggest

EXAMPLES = Path(__file__).parent.parent / "cases" / "examples"


def examples() -> list[tuple[str, str]]:
    """Each example's name, and the line that it opens with."""
    return [
        (path.stem, path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# "))
        for path in sorted(EXAMPLES.glob("*.toml"))
    ]


def write_example(example: str | None, file: str | None) -> None:
    if file is None and example and (example.lower().endswith(".toml") or os.sep in example):
        example, file = None, example
    name = (example or "subdiffusion").lower().replace("_", "-")
    names = dict(examples())
    if name not in names:
        raise InputError(f"There is no example '{example}'. {suggest(name, names)}")
    path = Path(file or "case.toml")
    _require_free(path, name)
    word = shlex.quote(str(path))
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    files, data = {}, EXAMPLES / f"{name}.csv"
    if data.exists():
        table = path.with_name(f"{path.name.removesuffix('.toml')}.csv")
        _require_free(table, name)
        files[table] = data.read_text(encoding="utf-8")
        text = text.replace('"case.csv"', json.dumps(table.name, ensure_ascii=False))
    if word.isprintable():  # the commands in the comments then work as they stand
        text = text.replace("case.toml", word)
    for target, content in (files | {path: text}).items():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(content, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{target} cannot be written: {error.strerror}.") from error
    if files:
        print(f"Wrote {path}, with synthetic data in {table}. Fit it with: fracfem fit {word}")
    else:
        print(f"Wrote {path}. Run it with: fracfem run {word}")


def _require_free(path: Path, name: str) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists. Give another name: fracfem new {name} other.toml")
