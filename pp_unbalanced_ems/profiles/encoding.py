"""Text from the bytes that editors and spreadsheets save."""

import codecs
from pathlib import Path

from ..errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def detect_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark names, else UTF-16 or UTF-8 if the bytes are that, else Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 3:
            return encoding
    if data.isascii():
        return "utf-8"
    # Text in a code page is hardly ever valid UTF-8 by chance, so a few stray bytes mean damaged UTF-8.
    valid = data.decode("utf-8", "ignore")
    stray_bytes = len(data) - len(valid.encode())
    return "utf-8" if stray_bytes <= len(valid) - len(valid.encode("ascii", "ignore")) else "cp1252"


def decode(data: bytes, path: Path | str, encoding: str | None = None) -> str:
    """The text of a file, with no byte-order mark and a line feed for every line end. `path` is for messages."""
    encoding = encoding or detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f'{path}: there is no text encoding "{encoding}".') from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path}, line {line}: this is not {encoding} text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
