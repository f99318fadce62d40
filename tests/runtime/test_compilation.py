"""Numba missing or switched off, and the kernel cache in every state."""

import errno
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from processes import run

import torch_patterncrf
from torch_patterncrf._backends.compiled.machine import disk

DECODE = """
import sys, warnings, torch, torch_patterncrf as library
assert not {"numba", "lightning", "matplotlib", "torch._dynamo"} & {name for name in sys.modules if sys.modules[name]}
crf = library.PatternCRF(library.PatternSet(2))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print([crf.decode(torch.eye(2)[None]).tolist() for _ in range(2)][1], [str(w.message)[:24] for w in caught])
"""


def test_without_numba_auto_warns_once_and_uses_torch():
    assert run("import sys; sys.modules['numba'] = None" + DECODE) == "[[0, 1]] ['numba cannot be imported']"


def test_an_install_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "torch_patterncrf"
    shutil.copytree(Path(torch_patterncrf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the cache folders would go stop root too, which permissions do not.
    blocked = package / "_backends" / "compiled" / "__pycache__"
    blocked.touch()
    script = DECODE + f"assert library.__file__.startswith({str(tmp_path)!r})"
    folders = {"NUMBA_CACHE_DIR": None, "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    assert run(script, tmp_path, PYTHONPATH=str(tmp_path), **folders) == "[[0, 1]] []"
    assert not list(tmp_path.rglob("*.nbk"))


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_with_numba_switched_off_it_warns_once_and_uses_torch(backend):
    script = DECODE.replace("PatternSet(2)", f"PatternSet(2), backend={backend!r}")
    assert run(script, NUMBA_DISABLE_JIT="1") == "[[0, 1]] ['NUMBA_DISABLE_JIT is set']"


def test_processes_that_compile_at_once_leave_a_cache_that_the_next_one_uses(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(lambda _: run(DECODE, NUMBA_CACHE_DIR=str(tmp_path)), range(2))) == {"[[0, 1]] []"}
    assert {path.suffix for path in tmp_path.rglob("*.*")} == {".nbk"}
    assert (
        run(DECODE.replace("crf =", "import numba; del numba.cfunc; crf ="), NUMBA_CACHE_DIR=str(tmp_path))
        == "[[0, 1]] []"
    )


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:40], lambda data: data[:-1] + b"?", lambda data: bytes(len(data))],
    ids=["empty", "truncated", "changed", "zeroed"],
)
def test_a_damaged_kernel_is_not_loaded_and_is_replaced(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    disk.write("key", b"machine code" * 9)
    (path,) = tmp_path.rglob("*.nbk")
    path.write_bytes(damage(path.read_bytes()))
    assert disk.read("key") is None
    disk.write("key", b"again")
    assert (disk.read("key"), disk.read("other key")) == (b"again", None)


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    def fill_up(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    disk.write("key", b"machine code")
    assert disk.read("key") is None
    assert not list(tmp_path.rglob("*.*"))
