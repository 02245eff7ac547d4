"""The one writer of files, and Ctrl-C."""

import errno
import gc
import os
import signal
import stat
import subprocess
import sys
import threading
import time

import pytest

import memoe_ppl as mm
from memoe_ppl.files import atomically, together
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.interrupts import insisting

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def write(path, content=b"new"):
    with atomically(path) as file:
        file.write(content)


@posix
def test_a_full_disk_is_an_error_and_the_fit_lives(sleep_fit, tmp_path):
    import resource

    write(tmp_path / "fit.nc", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write .*fit\.nc") as caught:
            sleep_fit.save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    gc.collect()
    assert caught.value.errno == errno.EFBIG
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    sleep_fit.save(tmp_path / "fit.nc")
    assert mm.load(tmp_path / "fit.nc").log_likelihood == sleep_fit.log_likelihood


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_permissions_and_a_link_its_target(tmp_path, mode):
    write(path := tmp_path / "a", b"old")
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to("a")
    write(link)
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert stat.S_IMODE(path.stat().st_mode) == mode


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    reader = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    write(path)
    assert os.read(reader, 9) == b"new" and path.is_fifo()
    os.close(reader)


def test_a_path_that_ends_as_a_folder_does_is_refused(tmp_path):
    with pytest.raises(IsADirectoryError, match="names a folder"):
        write(f"{tmp_path}/new/")
    assert not list(tmp_path.iterdir())


def test_a_second_job_is_refused_before_its_work(tmp_path):
    with together([tmp_path / "a"], overwrite=False) as (file,):
        with pytest.raises(FileExistsError, match="another run"):
            together([tmp_path / "b", tmp_path / "a"], overwrite=False).__enter__()
        write(tmp_path / "c")
        file.write(b"first")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"a": b"first", "c": b"new"}


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    paths = [tmp_path / "a", tmp_path / "b"]
    with pytest.raises(FileExistsError), together(paths, overwrite=False):
        paths[1].write_bytes(b"theirs")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"theirs"]


def test_a_killed_job_leaves_no_data_and_the_next_tidies_up(tmp_path):
    script = "import os, memoe_ppl.files as f\nwith f.atomically('a') as a:\n"
    script += "    a.write(b'data'); os._exit(0)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    (left,) = tmp_path.iterdir()
    assert left.read_bytes() == b""
    os.utime(left, (0, 0))
    (tmp_path / f".{'0' * 32}.part.nc").write_bytes(b"half")
    (tmp_path / ".mine.part").write_bytes(b"mine")
    write(tmp_path / "b")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".mine.part", "b"]


def test_a_folder_that_is_not_writable_is_named_first(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # nothing is closed to root
    with pytest.raises(PermissionError, match="may not write to the folder"):
        together([tmp_path / "new/a"], make_folders=True).__enter__()
    assert not list(tmp_path.iterdir())


@pytest.fixture
def listening():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("then", [lambda: None, lambda: [time.sleep(0.01) for _ in range(3000)]])
def test_ctrl_c_that_is_dropped_comes_again(listening, then):
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt), insisting():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        then()
    assert time.monotonic() - began < 20


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_in_a_finaliser_stops_the_fit(listening, sleep, monkeypatch):
    class Fatal:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    estimate = mm.model.estimate
    monkeypatch.setattr(mm.model, "estimate", lambda *a, **k: Fatal() and estimate(*a, **k))
    with pytest.raises(KeyboardInterrupt):
        mm.LMM("Reaction ~ Days + (1 | Subject)", labels="subject").fit(sleep)


def test_the_main_thread_compiles_nothing():
    threads = []

    @compiled()
    def double(x):
        threads.append(threading.current_thread())
        return 2 * x

    assert (double(1.0).item(), double(2.0).item()) == (2, 4) and double(2.0).dtype == float
    assert len(threads) == 1 and threads[0] is not threading.main_thread()


def test_compiled_code_is_then_called_without_jaxs_slow_path():
    double, calls = compiled()(lambda x: 2 * x), []
    for _ in range(2):
        double(1.0)
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        double(1.0)
    finally:
        sys.setprofile(None)
    assert "run" in calls and "cache_miss" not in calls
