"""Finding a published corpus under MRHMM_DATA, or downloading and verifying it."""

import hashlib
import io
import logging
import os
import shutil
import tarfile
import tempfile
import time
import zipfile
import zlib
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from mrhmm_jax.errors import InputError
from mrhmm_jax.files import cache_folder

MAX_ARCHIVE_BYTES = 2**30
MAX_ARCHIVE_FILES = 100_000
RETRY_SECONDS = (1, 4, 15)

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# Python prints these as they are. The command line shows them as progress.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Archive:
    """The data files are those that match `patterns`.

    A zip has one top folder and is made afresh on request, so `digest` covers its data files.
    A `.tar.gz` has none and is published as it is, so `digest` is its own SHA-256.
    """

    name: str
    url: str
    patterns: tuple[str, ...]
    digest: str
    max_bytes: int = MAX_ARCHIVE_BYTES
    terms: str = ""  # What its licence forbids, to be said when it is downloaded.

    def holds(self, relative: str) -> bool:
        return any(fnmatchcase(relative, pattern) for pattern in self.patterns)

    def keeps(self, relative: str) -> bool:
        return self.holds(relative) or relative == "LICENSE"


def local_folder(name: str) -> Path | None:
    root = os.environ.get("MRHMM_DATA")
    return (Path(root) / name).absolute() if root and (Path(root) / name).is_dir() else None


def fetch(archive: Archive) -> Path:
    """The corpus's folder. One in the cache appears whole and verified, or not at all."""
    if folder := local_folder(archive.name):
        return folder
    target = (cache_folder("corpora") / f"{archive.name}-{archive.digest[:12]}").absolute()
    if target.is_dir():
        return target
    try:
        if os.environ.get("MRHMM_OFFLINE"):
            raise InputError("MRHMM_OFFLINE is set")
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
            packed, unpacked = Path(scratch, "archive"), Path(scratch, "corpus")
            _download_with_retries(archive, packed)
            (_untar if archive.url.endswith(".tar.gz") else _unzip)(archive, packed, unpacked)
            unpacked.rename(target)
    except (InputError, OSError) as error:
        # Another process may have finished the same download first.
        if not target.is_dir():
            raise InputError(
                f"{archive.name}: cannot be fetched from {archive.url}: {error}. To use a copy, "
                f"set MRHMM_DATA to the folder that holds the folder {archive.name}"
            ) from error
    return target


def folder_digest(folder: Path, archive: Archive) -> str:
    """SHA-256 of the data files' names and contents; an archive's own bytes are not stable."""
    digest = hashlib.sha256()
    names = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    for name in sorted(filter(archive.holds, names)):
        digest.update(f"{_file_digest(folder / name)}  {name}\n".encode())
    return digest.hexdigest()


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class _LimitedFile(io.FileIO):
    limit: int

    def write(self, block: Any) -> int:
        if self.tell() + len(block) > self.limit:
            raise InputError(f"it is larger than the limit of {self.limit:,} bytes")
        return super().write(block)


def _download_with_retries(archive: Archive, destination: Path) -> None:
    from requests import RequestException

    terms = f"; {archive.terms}" * bool(archive.terms)
    _log.warning("downloading %s from %s%s", archive.name, archive.url, terms)
    for seconds in RETRY_SECONDS:
        try:
            return _download(archive, destination)
        except RequestException as error:
            if error.response is not None and error.response.status_code not in _PASSING_STATUSES:
                raise
            _log.warning("downloading %s again in %g s, after: %s", archive.name, seconds, error)
            time.sleep(seconds)
    return _download(archive, destination)


def _download(archive: Archive, destination: Path) -> None:
    import pooch

    with _LimitedFile(destination, "w") as output:
        output.limit = archive.max_bytes
        pooch.HTTPDownloader(chunk_size=2**16, timeout=30)(archive.url, output, None)


def _untar(archive: Archive, packed: Path, folder: Path) -> None:
    """It is checked before it is opened, so it holds only what its publisher put there."""
    if _file_digest(packed) != archive.digest:
        raise InputError("its bytes differ from the published ones")
    with tarfile.open(packed) as contents:
        for member in contents:
            relative = PurePosixPath(member.name).as_posix()
            if member.isfile() and archive.keeps(relative):
                _copy(contents.extractfile(member), folder / relative)


def _copy(source: Any, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as copy:
        shutil.copyfileobj(source, copy)


def _unzip(archive: Archive, packed: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(packed) as contents:
            members = contents.infolist()
            # zipfile never yields more of a member than its declared size.
            size = sum(member.file_size for member in members)
            if size > archive.max_bytes or len(members) > MAX_ARCHIVE_FILES:
                raise InputError(
                    f"it unpacks to more than {archive.max_bytes:,} bytes "
                    f"or {MAX_ARCHIVE_FILES:,} files"
                )
            for member in members:
                relative = _inside(member)
                if not member.is_dir() and archive.keeps(relative):
                    _copy(contents.open(member), folder / relative)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"the archive is damaged or cut short ({error})") from error
    if folder_digest(folder, archive) != archive.digest:
        raise InputError("its files differ from the published ones")


def _inside(member: zipfile.ZipInfo) -> str:
    """The member's path below the top folder. Links are never made, so only names can escape."""
    path = PurePosixPath(member.filename.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or ":" in member.filename:
        raise InputError(f"it holds a path outside its folder, {member.filename!r}")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"the archive is damaged: {member.filename!r} is packed in another way")
    return "/".join(path.parts[1:])
