"""The one place that decodes users' text files."""

import codecs
from pathlib import Path

UNKNOWN = "\ufffd"  # stands for each byte of a legacy code page, which is not guessed


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ends."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet or an archive. Save it as plain text, such as CSV.")
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
