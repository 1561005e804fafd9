"""Get bytes from files, folders and archives, within the size limits."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO

MAX_FILE_BYTES = 512 * 2**20
MAX_TOTAL_BYTES = 2 * 2**30
MAX_FILES = 50_000

PathLike = str | os.PathLike[str]
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def check_size(name: str, size: int) -> None:
    """Refuse a file whose size, on disk or unpacked, is beyond the limit."""
    if size > MAX_FILE_BYTES:
        raise ValueError(f"{name} holds more than the limit of {MAX_FILE_BYTES / 2**20:g} MiB, unpacked. Split it up.")


@dataclass(frozen=True)
class Source:
    """A file on disk or inside an archive."""

    path: PurePath
    size: int
    open: Callable[[], IO[bytes]]
    named: bool = False  # given by the caller, not found in a folder or an archive

    def read(self) -> bytes:
        """Return the content, unpacked if it is gzipped."""
        name = str(self.path)
        check_size(name, self.size)
        try:
            with self.open() as stream:
                data = _read_within_limit(name, stream, self.size + 1)
            if data.startswith(b"\x1f\x8b"):
                with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                    data = _read_within_limit(name, unpacked, 2**22)
        except _DAMAGED as error:
            raise ValueError(f"{name} cannot be unpacked ({error}). Download it again, or unpack it first.") from error
        return data


def _read_within_limit(name: str, stream: IO[bytes] | gzip.GzipFile, step: int) -> bytes:
    # A declared size can be wrong or absent, so count what arrives.
    chunks, size = [], 0
    while chunk := stream.read(max(step, 2**16)):
        size += len(chunk)
        check_size(name, size)
        chunks.append(chunk)
    return b"".join(chunks)


def local_path(path: PathLike) -> Path:
    """Check that ``path`` names something on this computer."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, got {type(path).__name__}.")
    if "://" in str(path):
        raise ValueError(f"{path} is an address, and only local files are read. Download it first.")
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"No such file or folder: {found}")
    return found


def open_zip(path: Path) -> zipfile.ZipFile | None:
    """Open ``path`` as a zip archive, or return None if it is something else."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        if stream.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return None
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is a damaged or incomplete zip archive or workbook. Download it again.") from error


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Tell a spreadsheet, which is a zip archive too, from an archive of files."""
    return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def file_source(path: Path, named: bool = True) -> Source:
    """Describe a file on disk."""
    return Source(path, path.stat().st_size, lambda: path.open("rb"), named)


def _hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "__MACOSX")) and part != ".." for part in path.parts)


def zip_sources(path: Path, archive: zipfile.ZipFile) -> Iterator[Source]:
    """List the files of an archive. Nothing is extracted to disk."""
    for info in sorted(archive.infolist(), key=lambda info: info.filename):
        inner = PurePath(info.filename.replace("\\", "/").lstrip("/"))
        if not info.is_dir() and not _hidden(inner):
            yield Source(path / inner, info.file_size, partial(archive.open, info))


def _folder_sources(folder: Path) -> Iterator[Source]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not _hidden(PurePath(name)))
        for name in sorted(names):
            if not _hidden(PurePath(name)) and (path := Path(parent, name)).is_file():
                yield file_source(path, named=False)


def list_sources(path: PathLike, stack: ExitStack) -> list[Source]:
    """List the files that ``path`` stands for. An archive stays open until ``stack`` closes."""
    path = local_path(path)
    if path.is_dir():
        found = _folder_sources(path)
    elif archive := open_zip(path):
        if is_workbook(stack.enter_context(archive)):
            raise ValueError(f"{path} is a workbook. Read it with read_table.")
        found = zip_sources(path, archive)
    else:
        return [file_source(path)]
    sources = []
    for source in found:
        sources.append(source)
        if len(sources) > MAX_FILES:
            raise ValueError(f"{path} holds more than the limit of {MAX_FILES:,} files. Name the ones to read.")
    return sources


def check_total(size: int) -> None:
    """Refuse a set of files that is too large as a whole."""
    if size > MAX_TOTAL_BYTES:
        raise ValueError(
            f"The files hold more than the limit of {MAX_TOTAL_BYTES / 2**30:g} GiB in all, unpacked. "
            "Read fewer at a time."
        )
