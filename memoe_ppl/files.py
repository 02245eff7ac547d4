"""The one writer of files: all of a job's files appear whole, or none does.

Contents are made in memory. So no other library meets a full disk, and the data lie in a scratch
file only for as long as the writing takes.
"""

import errno
import hashlib
import io
import os
import re
import shutil
import stat
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

Destination = str | os.PathLike[str] | io.BytesIO
_SCRATCH = re.compile(r"\.[0-9a-f]{32}\.part(\.\w+)?")
_PLACING = threading.RLock()  # held while files take their places
_UNDER_WAY: dict[object, ExitStack] = {}  # how to undo each job


@contextmanager
def atomically(path: Destination) -> Iterator[io.BytesIO]:
    """Yield a buffer, which becomes the file if the block succeeds. A buffer is passed through."""
    if isinstance(path, io.BytesIO):
        yield path
        return
    if os.fspath(path).endswith(("/", os.sep)):  # which Path would drop
        raise IsADirectoryError(f"Cannot write {path}: it names a folder. Add the file's name.")
    with together([Path(path)]) as buffers:
        yield buffers[0]


@contextmanager
def together(
    paths: list[Path],
    *,
    overwrite: bool = True,
    make_folders: bool = False,
    outdated: Iterable[Path] = (),
) -> Iterator[list[io.BytesIO]]:
    """`atomically` for several files. What cannot be written is refused before the block runs.

    Unless `overwrite`, a file that exists, or that another job is to write, is a FileExistsError.
    The `outdated` files go when the new ones are in place.
    """
    with ExitStack() as undo:
        with _PLACING:
            _UNDER_WAY[undo] = undo
            undo.callback(_UNDER_WAY.pop, undo)
            for folder in dict.fromkeys(path.expanduser().parent for path in paths):
                if make_folders:
                    _make(folder, undo)
            files = [_File(path, overwrite, undo) for path in paths]
        yield [file.buffer for file in files]
        for file in files:
            file.write()
        with _PLACING:
            with ExitStack() as claims:
                for file in files if not overwrite else ():
                    file.claim(claims)
                claims.pop_all()
            for file in files:
                file.place()
            for path in outdated:
                path.unlink(missing_ok=True)


def abandon() -> None:
    """For a process that is about to be ended: undo every job, and let none finish."""
    _PLACING.acquire()
    for undo in list(_UNDER_WAY.values()):
        undo.close()


class _File:
    """A file to be. Its scratch file is open, and locked, for as long as its job lives."""

    def __init__(self, path: Path, overwrite: bool, undo: ExitStack) -> None:
        self.path, self.buffer = path.expanduser(), io.BytesIO()
        self.target = Path(os.path.realpath(self.path))  # a link stays one
        self.scratch: Path | None = None
        with _naming(self.path):
            if self.path.exists() and not (self.path.is_file() or self.path.is_dir()):
                return  # a pipe or a device is written to, and not replaced
            _check(self.path, self.target.parent, overwrite)
            name = hashlib.sha256(os.fsencode(self.target.name)).hexdigest()[:12]
            self.scratch = self.target.with_name(
                f".{name}{time.time_ns():016x}{os.urandom(2).hex()}.part"
            )
            mode = 0o600 if self.target.exists() else 0o666
            self.file = open(self.scratch, "xb", 0, opener=lambda p, f: os.open(p, f, mode))  # noqa: SIM115
            undo.callback(self.scratch.unlink, missing_ok=True)
            undo.callback(self.file.close)
            _lock(self.file)
            rivals = [other for other in _sweep(self.scratch) if other.startswith(f".{name}")]
            if not overwrite and any(other < self.scratch.name for other in rivals):
                raise FileExistsError(errno.EEXIST, "another run is about to write it")

    def write(self) -> None:
        with _naming(self.path):
            if self.scratch is None:
                self.path.write_bytes(self.buffer.getvalue())
                return
            if self.target.exists():
                _copy_access(self.target, self.scratch)
            left = memoryview(self.buffer.getvalue())
            while left:
                left = left[self.file.write(left) :]
            os.utime(self.scratch)
            os.fsync(self.file.fileno())

    def claim(self, claims: ExitStack) -> None:
        """Take the name, unless it has been taken since the job began."""
        if self.scratch is not None:
            with _naming(self.path):
                self.target.touch(exist_ok=False)
            claims.callback(self.target.unlink)

    def place(self) -> None:
        if self.scratch is not None:
            with _naming(self.path):
                if sys.platform == "win32":  # where an open file cannot be moved
                    self.file.close()
                self.scratch.replace(self.target)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let an error name the user's file, and not its scratch file."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"Cannot write {path}: {error.strerror or error}.")
        named.errno = error.errno
        raise named from None


def _check(path: Path, folder: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "a folder is in its way")
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"the folder {folder} does not exist")
    if path.exists() and not overwrite:
        raise FileExistsError(errno.EEXIST, "it exists")
    if not os.access(folder, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
        raise PermissionError(errno.EACCES, f"you may not write to the folder {folder}")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")


def _make(folder: Path, undo: ExitStack) -> None:
    """A folder that this job made goes again if it stays empty."""

    def remove(folder: Path) -> None:
        with suppress(OSError):
            folder.rmdir()

    for each in [*reversed(folder.parents), folder]:
        with _naming(folder):
            if each.is_file():
                raise NotADirectoryError(errno.ENOTDIR, f"the file {each} is in its way")
            if not each.exists():
                each.mkdir(exist_ok=True)
                undo.callback(remove, each)


def _copy_access(old: Path, new: Path) -> None:
    """Nobody may read the new file who could not read the old."""
    status = old.stat()
    if sys.platform != "win32":
        for owners in (-1, status.st_gid), (status.st_uid, -1):
            with suppress(OSError):
                os.chown(new, *owners)
    with suppress(OSError):  # some file systems have no permissions; it then stays private
        shutil.copystat(old, new)
        if new.stat().st_gid != status.st_gid:
            new.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)


def _lock(file: io.IOBase) -> bool:
    """Whether the lock was free. Windows needs none, as it deletes no open file."""
    try:
        if sys.platform != "win32":
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _sweep(own: Path) -> list[str]:
    """Delete the scratch files that killed jobs left beside `own`, and name those of live jobs."""
    live, names = [], []
    with suppress(OSError):
        names = [name for name in os.listdir(own.parent) if _SCRATCH.fullmatch(name)]
    for other in (own.with_name(name) for name in names if name != own.name):
        with suppress(OSError):
            with other.open("rb") as file:
                # A job that has only just made its file may not have locked it yet.
                fresh = not other.stat().st_size and time.time() - other.stat().st_mtime < 1
                dead = not fresh and _lock(file)
            if dead:
                other.unlink()
            else:
                live.append(other.name)
    return live
