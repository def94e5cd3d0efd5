"""The one file in a gzip or zip archive, unpacked in memory and never past a limit."""

import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.series.readoptions import cure

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_BLOCK_BYTES = 1 << 24
# A password and an unknown method of packing each raise a RuntimeError.
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def gunzip(path: Path, limit_mb: float) -> bytes:
    try:
        with gzip.open(path) as file:
            return _read(path, file, limit_mb)
    except _DAMAGE as error:
        raise InputError(path, f"is compressed, and cannot be unpacked ({error}); fetch it again") from None


def unzip(path: Path, limit_mb: float, name: str | int | None) -> bytes:
    """`name` chooses among several files, as it does among a workbook's sheets."""
    try:
        with zipfile.ZipFile(path) as archive:
            member = _member(path, archive, name)
            if member.file_size > limit_mb * 1e6:
                raise _too_large(path, limit_mb)
            with archive.open(member) as file:
                return _read(path, file, limit_mb)
    except _DAMAGE as error:
        raise InputError(path, f"is an archive that cannot be unpacked ({str(error)[:80]}); unpack it first") from None


def _member(path: Path, archive: zipfile.ZipFile, name: str | int | None) -> zipfile.ZipInfo:
    files = {
        item.filename: item
        for item in archive.infolist()
        if not item.is_dir() and not PurePosixPath(item.filename).name.startswith(".")
    }
    if not files:
        raise InputError(path, "is an empty archive")
    if name is None:
        if len(files) > 1:
            raise InputError(path, f"holds several files; {cure('sheet', *list(files)[:8])}")
        return next(iter(files.values()))
    numbered = {str(number): item for number, item in enumerate(files.values(), 1)}
    if member := (numbered | files).get(str(name)):
        return member
    raise InputError(path, f"holds no file {name}; {suggest(str(name), files)}")


def _read(path: Path, file: IO[bytes] | gzip.GzipFile, limit_mb: float) -> bytes:
    """Measure it first, so that a small file that unpacks without end takes no memory."""
    size = 0
    while block := file.read(_BLOCK_BYTES):
        size += len(block)
        if size > limit_mb * 1e6:
            raise _too_large(path, limit_mb)
    file.seek(0, io.SEEK_SET)
    return file.read()


def _too_large(path: Path, limit_mb: float) -> InputError:
    return InputError(path, f"unpacks to over {limit_mb:g} MB, the limit for this kind of file; split it")
