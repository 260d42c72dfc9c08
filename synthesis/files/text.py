"""The one place where files are opened and decoded."""

import codecs
from pathlib import Path

from plants.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(content) > limit:
        raise InputError(f"{path} exceeds the size limit of {limit / 2**20:g} MiB")
    return content


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text, with plain newlines and spaces.

    A byte-order mark is obeyed. Without one, UTF-16 is recognised by its zero bytes, and what
    is not UTF-8 is read as Windows-1252.
    """
    content = read_bytes(path, limit)
    encodings = [name for mark, name in MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        return text.translate({0xA0: " ", 0x2009: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None})
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")
