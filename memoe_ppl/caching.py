"""Keeping compiled code on disk from one process to the next."""

import importlib
import os
import stat
import tempfile
import time
import zlib
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from memoe_ppl.errors import CacheWarning, DataError, warn

MAX_BYTES = 2**29  # a model takes well under a megabyte, so this holds hundreds of them
_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # as JAX names them; no other file is ever removed
_CLOCK_SLACK = 2.0  # seconds; some file systems round a file's times that coarsely
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"

_in_use: str | None = None  # the folder that the last call gave to JAX
_own_folders: set[str] = set()  # those that were chosen here, and not by JAX's own setting


def cache_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep the code that JAX compiles from now on, so that later processes need not compile it.

    This changes JAX's settings for the whole process, and for each `process_pool` made afterwards.
    Each call removes damaged entries, and the longest unused beyond 512 MB.

    Parameters
    ----------
    folder
        By default ``memoe_ppl`` in your cache folder. What it holds is run as code, so no other
        user may be able to write to it. If ``JAX_COMPILATION_CACHE_DIR`` is set, the default is
        that folder, which is neither checked nor tidied.

    Returns
    -------
    The folder. None if ``JAX_ENABLE_COMPILATION_CACHE`` is false, or if the folder cannot be used;
    a `CacheWarning` then says why, and nothing changes.
    """
    if folder is not None and not (isinstance(folder, str | os.PathLike) and os.fspath(folder)):
        raise DataError(f"folder must be a path, or None for your cache folder, not {folder!r}.")
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    configured = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and configured and configured not in _own_folders:
        use_folder(configured)
        return Path(configured)
    path = Path(folder or platformdirs.user_cache_path("memoe_ppl", appauthor=False))
    try:
        path = path.expanduser().resolve()
        _prepare(path)
    except (OSError, RuntimeError) as error:  # the latter where there is no home folder
        warn(
            f"Compiled code cannot be kept in {path}: {getattr(error, 'strerror', None) or error}. "
            "Results are the same, but each process compiles afresh. Correct that, or set "
            "JAX_COMPILATION_CACHE_DIR to a folder of your own.",
            CacheWarning,
        )
        return None
    _tidy(path)
    _own_folders.add(str(path))
    use_folder(str(path))
    return path


def folder_in_use() -> str | None:
    """What a worker should pass to `use_folder`."""
    return _in_use


def use_folder(folder: str) -> None:
    """Point JAX at a folder that has been checked already."""
    global _in_use
    _in_use = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    # By default JAX keeps only what took a second to compile, and most of our kernels take less.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX reads the settings once, at its first compilation


def keep_no_code() -> None:
    """Neither read nor write compiled code in this process, whatever JAX's own settings say."""
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()


def _prepare(path: Path) -> None:
    """Make the folder, and raise OSError unless this user, and no other, can write to it."""
    for level in [*reversed(path.parents), path]:
        if not level.is_dir():
            level.mkdir(mode=0o700, exist_ok=True)
    if os.name == "posix":  # Windows has no such modes, and keeps a user's profile private
        status = path.stat()
        if status.st_uid != os.geteuid():
            raise OSError("it belongs to another user, and what it holds would be run")
        if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise OSError("other users can write to it, and what it holds would be run")
        for parent in path.parents:
            if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                raise OSError(f"any user can replace what is in {parent}, and it would be run")
    with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
        probe.write(b"0")


def _tidy(path: Path) -> None:
    """Remove entries that are damaged, which JAX would never replace, or beyond `MAX_BYTES`.

    Only those that changed since the last call are read. Other processes may be at work here too.
    """
    stamp, began, checked = path / ".checked", time.time(), 0.0
    with suppress(OSError):
        checked = stamp.stat().st_mtime
    kept = []
    for entry in path.glob(_ENTRIES):
        with suppress(OSError):
            status = entry.stat()
            if status.st_mtime > checked - _CLOCK_SLACK and not _is_whole(entry.read_bytes()):
                entry.unlink()
            else:
                kept.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(kept, reverse=True):
        total += size
        if total > MAX_BYTES:
            with suppress(OSError):
                entry.unlink()
    with suppress(OSError):
        stamp.touch()
        os.utime(stamp, (began, began))


def _is_whole(entry: bytes) -> bool:
    """Whether it unpacks. JAX packs with Zstandard where that is installed, and else with zlib."""
    unpack = zlib.decompress
    if entry.startswith(_ZSTD_MAGIC):
        for name in ("compression.zstd", "zstandard"):
            with suppress(ImportError):
                unpack = importlib.import_module(name).decompress
                break
        else:
            return True  # another environment's, which this one never reads
    try:
        unpack(entry)
    except Exception:  # each library has its own class
        return False
    return True
