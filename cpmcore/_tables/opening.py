"""A file's bytes, unpacked, and the format that they are in, whatever the file's name ends in."""

from __future__ import annotations

import importlib
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from cpmcore._errors import InputError, listed

# A file may unpack to this many times its size, within these bounds in bytes.
_MOST_GROWTH, _ALWAYS_ALLOWED, _NEVER_ALLOWED = 200, 100_000_000, 2_000_000_000

_PACKERS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\x00"}
_FORMATS = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "sav": rb"\$FL[23]@\(#\)",
}
_UNREAD = {
    "a PDF": rb"%PDF",
    "packed with Zstandard, 7-Zip or RAR": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "an Arrow or Feather file": rb"ARROW1\x00",
    "an R data file": rb"RD[AX][23]\n|X\n\x00\x00\x00",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an SPSS portable file": rb"(?s).{0,220}ASCII SPSS PORT FILE",
    "an SQLite database": rb"SQLite format 3\x00",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "compressed twice": b"|".join(_PACKERS.values()),
}


def load(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """The content, and "text" or one of `_FORMATS`."""
    content = _read(Path(os.path.expanduser(path)))
    size = len(content)
    with damaged("compressed file"):
        if packer := _matching(_PACKERS, content):
            packed = io.BytesIO(content)
            content = _unpacked(importlib.import_module(packer).open(packed), packed.tell)
        elif content.startswith(b"PK\x03\x04"):
            content = _unzipped(content)
        if content.startswith(b"PK\x03\x04"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            check_growth(sum(member.file_size for member in members), size)
    if what := _matching(_UNREAD, content):
        raise InputError(f"The file is {what}. Save it as CSV or as a plain .xlsx.")
    return content, _matching(_FORMATS, content) or "text"


def most_unpacked(packed: int) -> int:
    return max(min(max(_MOST_GROWTH * packed, _ALWAYS_ALLOWED), _NEVER_ALLOWED), packed)


def check_growth(unpacked: int, packed: int) -> None:
    """Refuse a small file that would fill the memory."""
    if unpacked > (allowed := most_unpacked(packed)):
        raise InputError(
            f"The file unpacks to more than {allowed / 1e6:,.0f} MB, the most that is read from "
            "one so compressed. If you trust it, unpack it or save it as CSV first."
        )


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Each library has errors of its own for a file that it cannot read."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}".rstrip(": ")
        raise InputError(
            f"The file is damaged, has a password, or is not a {what} ({cause}). "
            "Save it again, or as CSV."
        ) from error


def _matching(signatures: dict[str, bytes], content: bytes) -> str | None:
    return next((name for name, start in signatures.items() if re.match(start, content)), None)


def _read(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("This is a directory. Name a file in it.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}.") from None


def _unpacked(stream: IO[bytes], used: Callable[[], int]) -> bytes:
    """The growth is judged against the bytes `used` so far, so that a refusal comes early."""
    content = io.BytesIO()
    with stream:
        while piece := stream.read(1 << 22):
            content.write(piece)
            check_growth(content.tell(), used())
    return content.getvalue()


def _unzipped(content: bytes) -> bytes:
    """The one file in an archive. A workbook is an archive too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return content
    if "mimetype" in names:
        raise InputError("The file is an OpenDocument file. Save it as CSV or as .xlsx.")
    files = [name for name in names if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if len(files) != 1:
        raise InputError(
            f"The archive holds {len(files)} files ({listed(files)}). Unpack it, and name one."
        )
    check_growth(archive.getinfo(files[0]).file_size, len(content))
    return _unpacked(archive.open(files[0]), content.__len__)
