"""The cache of compiled kernels: it saves compiling, and nothing that befalls it is an error."""

import errno
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numba
import numpy as np
import pytest
from processes import finish, start

from torchfruc._kernels.cpu.runtime import cache, compiler, internals


def double(values):
    values[0] *= 2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The cache, which is empty. The user's is `tmp_path / "home"`."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(compiler, "_progress", compiler._Progress())
    monkeypatch.setattr(compiler, "tally", Counter())
    numba.config.reload_config()
    cache.folders.cache_clear()
    yield tmp_path / "torchfruc"
    monkeypatch.undo()
    numba.config.reload_config()
    cache.folders.cache_clear()


def use(dtype=np.int32):
    """Run a kernel as a new process would, and say where its code came from."""
    compiler.tally.clear()
    values = np.array([21], dtype)
    compiler.Kernel(double).entry((values,))(values)
    assert values[0] == 42
    return "compiled" if compiler.tally["compiled"] else "loaded"


def test_each_signature_is_compiled_once(folder):
    assert [use(), use(np.float32), use(), use(np.float32)] == ["compiled"] * 2 + ["loaded"] * 2
    assert [path.suffix for path in folder.iterdir()] == [".nbc"] * 2


def test_another_processor_does_not_get_this_code(monkeypatch):
    use()
    monkeypatch.setattr(cache, "MACHINE", "another")
    assert use() == "compiled"


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "one bit": lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_replaced(folder, damage):
    use()
    (path,) = folder.iterdir()
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [use(), use()] == ["compiled", "loaded"]


def test_an_entry_under_another_name_is_not_run(folder):
    use(), use(np.float32)
    first, second = folder.iterdir()
    first.replace(second)
    assert [use(), use(np.float32)] == ["compiled"] * 2


def test_a_folder_in_an_entrys_place(folder):
    use()
    (path,) = folder.iterdir()
    path.unlink()
    path.mkdir()
    assert use() == "compiled"
    assert list(folder.iterdir()) == [path]


@pytest.mark.parametrize(
    ("step", "number"),
    [("write_bytes", errno.ENOSPC), ("open", errno.EDQUOT), ("replace", errno.EACCES)],
    ids=["full", "over quota", "open elsewhere on Windows"],
)
def test_a_failed_write_leaves_nothing(folder, monkeypatch, step, number):
    def fail(path, *args, **options):
        if path.parent != folder:
            return real(path, *args, **options)
        if step == "write_bytes":
            real(path, b"the start")
        raise OSError(number, os.strerror(number))

    real = getattr(Path, step)
    with monkeypatch.context() as patch:
        patch.setattr(Path, step, fail)
        assert [use(), use()] == ["compiled"] * 2
        assert not compiler.tally["kept"]
    assert not list(folder.iterdir())
    assert [use(), use()] == ["compiled", "loaded"]


def test_windows_needs_no_locks(monkeypatch):
    monkeypatch.setattr(cache, "sys", type("Windows", (), {"platform": "win32"}))
    monkeypatch.delattr(cache, "fcntl", raising=False)
    assert [use(), use()] == ["compiled", "loaded"]


def test_a_read_only_cache_is_read_and_the_users_takes_the_rest(folder, monkeypatch, tmp_path):
    use()
    writable = cache._writable
    monkeypatch.setattr(cache, "_writable", lambda path: path != folder and writable(path))
    cache.folders.cache_clear()
    assert [use(), use(np.float32), use(np.float32)] == ["loaded", "compiled", "loaded"]
    assert len(list(folder.iterdir())) == len(list(tmp_path.glob("home/torchfruc/*"))) == 1


def test_a_private_temporary_folder_is_the_last_resort(folder, tmp_path):
    folder.touch()  # a file where the folder would go, which stops even root
    (tmp_path / "home").touch()
    assert [use(), use()] == ["compiled", "loaded"]
    assert cache.temporary_folder().stat().st_mode & 0o777 == 0o700


def test_nowhere_to_write(folder, tmp_path):
    for path in (folder, tmp_path / "home", cache.temporary_folder()):
        path.touch()
    assert [use(), use()] == ["compiled"] * 2


@pytest.mark.parametrize("place", ["file", "folder", "parent"])
def test_a_kernel_that_anyone_could_have_written_is_not_loaded(folder, place):
    use()
    {"file": next(folder.iterdir()), "folder": folder, "parent": folder.parent}[place].chmod(0o777)
    cache.folders.cache_clear()
    assert [use(), use()] == ["compiled", "loaded"]


def test_a_cache_is_kept_from_others_whatever_the_umask(folder, tmp_path):
    tmp_path.chmod(0o1777)  # as /tmp is
    usual = os.umask(0)
    try:
        assert [use(), use()] == ["compiled", "loaded"]
    finally:
        os.umask(usual)
    assert not any(path.stat().st_mode & 0o022 for path in (folder, *folder.iterdir()))


@pytest.mark.parametrize("part", ["dump", "restore"])
def test_a_numba_without_the_private_parts_compiles_each_time(monkeypatch, part):
    monkeypatch.delattr(internals, part)
    assert [use(), use()] == ["compiled"] * 2


def test_an_edit_to_a_kernel_or_a_constant_changes_the_fingerprint(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    seen = []
    for name in ("_kernels/cpu/a/b.py", "video/c.py", "_tuning/d.py", "_kernels/arguments.py"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("STEP = 1")
        seen.append(cache.fingerprint.__wrapped__())
    assert seen[0] == seen[1] != seen[2] != seen[3]


# A small kernel that needs no torch, and whether it had to be compiled.
SCRIPT = """
import numpy as np
from torchfruc._kernels.cpu.runtime import compiler, planes
out, frame = np.zeros((1, 2, 3)), np.ones((1, 2, 3))
args = out, frame, planes.Box(0, 0, 3, 2)
compiler.Kernel(planes.copy_box.py_func).entry(args)(*args)
assert out.all()
print("compiled" if compiler.tally["compiled"] else "loaded")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="each process compiles for itself there")
def test_workers_that_start_together_compile_once_and_only_one_says_so():
    compiling, *loading = sorted(map(finish, [start(SCRIPT) for _ in range(3)]))
    assert compiling[0] == "compiled" and compiling[1].count("compiling CPU kernels") == 1
    assert loading == [("loaded", "")] * 2


def test_compiling_is_announced_with_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(compiler, "_SECONDS_BETWEEN_NOTICES", 0)
    kernel = compiler.Kernel(double)
    for dtype in (np.int32, np.float32, np.int32):
        kernel.entry((np.ones(1, dtype),))
    first, second = capsys.readouterr().err.splitlines()
    assert "Later runs reuse them" in first and second.endswith("1 done so far.")


def test_an_interrupt_in_a_finalizer_still_stops_the_compiler():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), compiler._keeping_interrupts():
        Interrupted()
