"""The one place that decodes users' text files."""

import codecs
from pathlib import Path

from lrsga_jax._cli._files.limits import MOST_TEXT, check_memory

UNKNOWN = "\ufffd"  # stands for each byte of a legacy code page, which is not guessed
_COPIES = 6  # of a text, while it is decoded


def read_bytes(path: Path, remedy: str = "Check the path.") -> bytes:
    data = bytearray()
    try:
        if (size := path.stat().st_size) <= MOST_TEXT:
            check_memory(f"{path} is too large: its {size:,} bytes of text", _COPIES * size, remedy)
            with path.open("rb") as file:
                while len(data) <= MOST_TEXT and (block := file.read(2**20)):  # a pipe has no size
                    data += block
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if max(size, len(data)) > MOST_TEXT:
        raise ValueError(f"{path} is too large: the limit for a text file is {MOST_TEXT // 10**6} MB. {remedy}")
    return bytes(data)


def read_text(path: Path, remedy: str = "Check the path.") -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ends."""
    data = read_bytes(path, remedy)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet or an archive. Save it as plain text, such as CSV.")
    if data.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh9")):
        raise ValueError(f"{path} is compressed. Unpack it first.")
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, "replace").replace("\ufeff", "").rstrip("\x1a\x00")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
