"""The text of a file that a person saved, in whichever encoding their program chose."""

import codecs
from pathlib import Path

from fracfem.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, path: Path) -> str:
    """Return the text in these bytes, which came from that path."""
    encodings = [encoding for mark, encoding in MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig"]:
        try:
            return data.decode(encoding).lstrip("\ufeff")
        except UnicodeDecodeError:
            if encodings or b"\0" in data:
                raise InputError(f"'{path}' is not a text file. Save it as UTF-8.") from None
    # Code pages differ only in accents. A misread name or path matches nothing, and says so.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
