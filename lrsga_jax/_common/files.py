"""Paths that users give, and writing a file so that a kill leaves the old one or the new one."""

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

_URL = r"[A-Za-z][A-Za-z0-9+.-]+:(/|:)"  # `Path` keeps one of the two slashes. A single letter is a drive.


def local_path(given: str | os.PathLike[str]) -> Path:
    if re.match(_URL, os.fspath(given)):
        raise ValueError(
            f"{given} looks like a URL, but results need a local or mounted folder, with locks and renames. Use such "
            "a folder, and copy it to or from object storage. A local folder of that name needs its absolute path."
        )
    return Path(given).expanduser()


def draft_beside(path: Path) -> Path:
    """The suffix stays, since Matplotlib takes the format from it."""
    return path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")


@contextlib.contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which then takes the file's place."""
    draft = draft_beside(path)
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):  # a failed write names no file by itself
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        draft.unlink(missing_ok=True)


def disk_remedy(error: OSError) -> str | None:
    """If the disk or a limit on it has run out."""
    if error.errno == errno.EFBIG:
        return "Raise the limit on file sizes (ulimit -f) or use another disk"
    return "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else None
