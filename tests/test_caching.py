"""Compiled code on disk. JAX's settings are the whole process's, so most of this runs in others."""

import os
import subprocess
import sys
import zlib

import jax
import pytest

import memoe_ppl as mm
from memoe_ppl import caching
from memoe_ppl.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the home folder is moved by HOME")

COUNTING = """
import atexit, jax, sys
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
atexit.register(
    lambda: print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
)
"""
COMMAND = COUNTING + "from memoe_ppl.cli import main\nsys.exit(main())"
WORKERS = """
import operator, jax, memoe_ppl as mm
assert jax.config.jax_compilation_cache_dir is None
jax.numpy.cos(1.0)
print(mm.cache_compiled_code())
jax.numpy.sin(1.0)
with mm.process_pool(1) as pool:
    pool.submit(operator.neg, jax.numpy.ones(2)).result()
"""


def run(home, script, *arguments, **variables):
    ours = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XDG_"))}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(
        command, env=ours | {"HOME": str(home)} | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def entries(folder):
    return sorted(folder.rglob("*-cache"))


@pytest.fixture
def settings(monkeypatch):
    """Stands in for JAX's settings, in which the cache is on and has no folder."""
    values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
    config = type("Config", (), {"values": values, "update": values.__setitem__})
    monkeypatch.setattr(caching, "jax", type("Jax", (), {"config": config}))
    monkeypatch.setattr(caching, "_in_use", None)
    monkeypatch.setattr(caching, "_own_folders", set())
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    return values


@pytest.mark.slow
def test_the_commands_second_run_compiles_nothing(sleep, sleep_fit, tmp_path):
    fit, table = tmp_path / "fit.nc", tmp_path / "new.csv"
    sleep_fit.save(fit, draws=2)
    sleep[:3].to_csv(table)
    first, second = (
        run(tmp_path, COMMAND, "predict", fit, table, "--population").stdout.splitlines()
        for _ in range(2)
    )
    count = len(entries(tmp_path))
    assert count and first[-1] == f"{count} 0" and second[-1] == f"{count} {count}"
    assert first[:-1] == second[:-1]
    assert entries(tmp_path)[0].parent.stat().st_mode & 0o777 == 0o700


def test_the_commands_switch(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(caching.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "new")
    main(["predict", "absent.nc", "absent.csv", "--no-cache"])
    assert not settings["jax_enable_compilation_cache"] and not list(tmp_path.iterdir())


def test_damaged_entries_go(settings, tmp_path):
    whole = zlib.compress(b"code")
    mm.cache_compiled_code(tmp_path)
    for i, content in enumerate([whole, whole[:-1], b"", whole[:4] + b"?" + whole[5:]]):
        (tmp_path / f"f-{i:064}-cache").write_bytes(content)
    mm.cache_compiled_code(tmp_path)
    assert [entry.read_bytes() for entry in entries(tmp_path)] == [whole]


def test_a_late_call_serves_the_process_and_its_workers(tmp_path):
    folder = run(tmp_path, WORKERS, XDG_CACHE_HOME=str(tmp_path / "xdg")).stdout.strip()
    names = {entry.name.split("-")[0] for entry in entries(tmp_path)}
    assert {"jit_sin", "jit_negative"} <= names and "jit_cos" not in names
    assert sys.platform != "linux" or folder == str(tmp_path.resolve() / "xdg/memoe_ppl")


def test_jaxs_own_settings_are_respected(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "3")
    settings["jax_compilation_cache_dir"] = str(tmp_path / "theirs")
    before = dict(settings)
    assert mm.cache_compiled_code() == tmp_path / "theirs" and settings == before
    settings["jax_enable_compilation_cache"] = False
    assert mm.cache_compiled_code(tmp_path / "ours") is None and not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["a file", "open", "open parent", "another's"])
def test_an_unusable_folder_is_reported_and_not_used(fault, settings, tmp_path, monkeypatch):
    folder = tmp_path / "parent/cache"
    folder.parent.mkdir(0o700)
    folder.touch() if fault == "a file" else folder.mkdir(0o700)
    if fault.startswith("open"):
        (folder if fault == "open" else folder.parent).chmod(0o777)
    if fault == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(mm.errors.CacheWarning, match="cannot be kept in .*cache"):
        assert mm.cache_compiled_code(folder) is None
    assert settings["jax_compilation_cache_dir"] is None and caching.folder_in_use() is None


def test_the_longest_unused_go_and_other_files_stay(settings, tmp_path, monkeypatch):
    content, paths = zlib.compress(b"code"), [tmp_path / f"f-{i:064}-cache" for i in range(4)]
    for path, used in zip(paths, [400, 100, 300, 200], strict=True):
        path.write_bytes(content)
        os.utime(path, (used, 50))
    (tmp_path / "my-cache").write_text("not an entry")
    monkeypatch.setattr(caching, "MAX_BYTES", 2 * len(content))
    assert mm.cache_compiled_code(tmp_path) == tmp_path.resolve()
    assert entries(tmp_path) == [paths[0], paths[2], tmp_path / "my-cache"]


def test_a_folder_must_be_a_path():
    before = jax.config.jax_compilation_cache_dir
    for wrong in False, "":
        with pytest.raises(mm.DataError, match="folder must be a path"):
            mm.cache_compiled_code(wrong)
    assert jax.config.jax_compilation_cache_dir == before
