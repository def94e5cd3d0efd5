"""Reading an input file's bytes and text, and choosing where results go."""

import codecs
import re
import tempfile
from collections.abc import Iterable
from datetime import datetime
from itertools import count
from pathlib import Path

from aggbench.formats.errors import InputError

RESULTS = Path("results")
_AS_WINDOWS = "aggbench-cp1252"
REPORT = "report.html"  # in any folder of results


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are no UTF-8 as Windows-1252 one by one, so that a stray one spoils no other."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)


def check_file(path: Path, limit_mb: float) -> None:
    """Refuse what is not a readable file of at most `limit_mb`."""
    try:
        if not path.is_file():
            raise InputError(path, "is a folder; name a file" if path.is_dir() else "no such file; check the path")
        size = path.stat().st_size
        path.open("rb").close()
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(path, f"cannot be read ({getattr(error, 'strerror', error)})") from None
    if size > limit_mb * 1e6:
        raise InputError(path, f"is {size / 1e6:,.0f} MB, and the limit for this kind of file is {limit_mb:g} MB")


def decode(data: bytes) -> str:
    """Return text saved as UTF-8, UTF-16, UTF-32 or Windows-1252, with newlines as `\\n`."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", errors="replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    elif data[:200].count(0) > len(data[:200]) // 4:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    else:
        text = data.decode("utf-8-sig", errors=_AS_WINDOWS)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_text(path: Path, limit_mb: float) -> str:
    check_file(path, limit_mb)
    return decode(path.read_bytes())


def file_stem(name: str) -> str:
    """Return a user's name in a form that is one harmless part of a path."""
    return re.sub(r"[^\w.-]+", "_", name).strip("._-")[:80] or "run"


def check_free(file: Path, force: bool) -> None:
    """Refuse to write a file over a folder, or unasked over another file."""
    if file.is_dir() or (file.exists() and not force):
        raise InputError(file, "exists already; choose another name" + ("" if file.is_dir() else ", or add --force"))


def output_folder(out: str | Path | None, label: str, files: Iterable[str] = (), force: bool = False) -> Path:
    """Return a writable folder for `files`: `out`, or a new one under `results/`."""
    try:
        folder = _new_folder(label) if out is None else Path(out)
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            out or RESULTS, f"cannot be written to ({error.strerror}); choose another folder with --out"
        ) from None
    if not force and (taken := [name for name in files if (folder / name).exists()]):
        raise InputError(folder, f"already holds {', '.join(taken)}; choose another --out, or add --force")
    return folder


def drop_report_of(files: Iterable[Path]) -> None:
    """A verdict must not outlive the results that it rests on. Call this before those are overwritten."""
    for file in files:
        if file.exists() and (report := file.with_name(REPORT)).is_file():
            report.unlink()


def _new_folder(label: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{file_stem(label)}"
    RESULTS.mkdir(exist_ok=True)
    for number in count(1):
        folder = RESULTS / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
