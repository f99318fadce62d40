"""Numba missing, broken or switched off, and the kernel cache in every state."""

import errno
import os
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from processes import run

import torch_patterncrf
from torch_patterncrf._backends.compiled.machine import (
    Doubles,
    Kernel,
    Record,
    Route,
    compiler,
    disk,
    shortcuts,
    writes,
)

needs_owners = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and permissions")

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
        assert list(tmp_path.rglob("*.tmp"))
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(disk, "_checksum", fill_up)  # It is called between opening the draft and writing it.
        disk.write("key", b"machine code")
    assert disk.read("key") is None
    assert not list(tmp_path.rglob("*.*"))


def stored(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    disk.write("key", b"machine code")
    assert disk.read("key") == b"machine code"
    (path,) = tmp_path.rglob("*.nbk")
    return path


@needs_owners
@pytest.mark.parametrize("part", ["file", "folder"])
@pytest.mark.parametrize("bits", [stat.S_IWGRP, stat.S_IWOTH, stat.S_IWOTH | stat.S_ISVTX], ids=oct)
def test_a_kernel_that_others_can_write_is_not_loaded(part, bits, tmp_path, monkeypatch):
    path = stored(tmp_path, monkeypatch)
    opened = path if part == "file" else path.parent
    opened.chmod(opened.stat().st_mode | bits)
    assert disk.read("key") is None
    disk.write("key", b"compiled again")
    assert disk.read("key") == (b"compiled again" if part == "file" else None)


@needs_owners
@pytest.mark.parametrize(("owner", "loaded"), [(0, True), (1000, True), (1001, False)])
def test_a_kernel_is_loaded_only_if_it_is_the_users_or_roots(owner, loaded, tmp_path, monkeypatch):
    path, status = stored(tmp_path, monkeypatch), os.fstat

    def with_owner(descriptor):
        fields = list(status(descriptor))
        fields[stat.ST_UID] = owner
        return os.stat_result(fields)

    user = path.stat().st_uid or 1000
    owner += user - 1000 if owner else 0
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.setattr(os, "fstat", with_owner)
    assert (disk.read("key") is not None) == loaded


@needs_owners
def test_a_link_or_a_pipe_in_a_kernels_stead_is_not_loaded(tmp_path, monkeypatch):
    path = stored(tmp_path, monkeypatch)
    path.symlink_to(path.rename(tmp_path / "elsewhere"))
    assert disk.read("key") is None
    path.unlink()
    os.mkfifo(path)
    assert disk.read("key") is None


@needs_owners
def test_a_generous_umask_does_not_switch_the_cache_off(tmp_path, monkeypatch):
    before = os.umask(0)
    try:
        assert stat.S_IMODE(stored(tmp_path, monkeypatch).stat().st_mode) == 0o644
    finally:
        os.umask(before)


def test_without_owners_only_the_users_own_folder_is_trusted(tmp_path, monkeypatch):
    stored(tmp_path / "home", monkeypatch)
    monkeypatch.delattr(os, "geteuid", raising=False)
    for home, expected in ("home", b"machine code"), ("other", None):
        monkeypatch.setenv("HOME", str(tmp_path / home))
        monkeypatch.setenv("USERPROFILE", str(tmp_path / home))
        assert disk.read("key") == expected


BROKEN_COMPILER = """
import warnings, torch, torch_patterncrf as library
from torch_patterncrf._backends.compiled.machine import Kernel
load = Kernel._load_or_compile
def load_unless_broken(kernel, route):
    if kernel.record.__name__ == "{broken}":
        raise RuntimeError("LLVM has no such instruction")
    return load(kernel, route)
Kernel._load_or_compile = load_unless_broken

def answers(backend):
    torch.manual_seed(0)
    crf, emissions = library.PatternCRF(library.PatternSet.linear_chain(3), backend=backend), torch.randn(2, 4, 3)
    crf.weight.data.normal_()
    dist = crf.distribution(1000 * emissions)
    slope = torch.autograd.grad(crf(emissions, emissions.argmax(2)), crf.weight)
    return slope, dist.log_partition(), dist.sample(), dist.mode

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    try:
        answers("numba")
    except RuntimeError as error:
        print(error)
    torch.testing.assert_close([answers("auto"), answers("auto")], [answers("torch")] * 2)
print([str(warning.message) for warning in caught])
"""


@pytest.mark.parametrize("broken", ["Inputs", "CountJob", "SampleJob"])
def test_if_a_kernel_does_not_compile_auto_warns_once_and_uses_torch(broken):
    cause = "numba cannot compile the kernels (RuntimeError: LLVM has no such instruction)"
    warning = f"{cause}; using the slower 'torch' backend"
    assert run(BROKEN_COMPILER.format(broken=broken)).splitlines() == [cause, repr([warning])]


def test_a_numba_whose_internals_have_moved_is_one_that_cannot_be_imported():
    script = "import numba.core.types; del numba.types.float64\n" + DECODE.replace('"numba", ', "")
    assert run(script) == "[[0, 1]] ['numba cannot be imported']"


CHANGED_NUMBA = {
    "a module has moved": "import sys; sys.modules['numba.core.codegen'].__dict__.pop('JITCodeLibrary')",
    "an override fails": "shortcuts._Unoptimised._finalize_final_module = None",
    "a kernel cannot be stored": "shortcuts.serialised = None",
}
"""Ways in which a later Numba could break the uses of its private members."""


@pytest.mark.parametrize("change", CHANGED_NUMBA)
def test_if_numbas_private_members_change_the_kernels_compile_the_public_way(change, tmp_path):
    first = "import numba" if "moved" in change else "from torch_patterncrf._backends.compiled.machine import shortcuts"
    script = DECODE.replace("crf =", f"{first}; {CHANGED_NUMBA[change]}\ncrf =")
    script = script.replace("PatternSet(2)", "PatternSet(2), backend='numba'")
    assert run(script, NUMBA_CACHE_DIR=str(tmp_path)) == "[[0, 1]] []"
    assert len(list(tmp_path.rglob("*.nbk"))) == (2 if change == "an override fails" else 0)


class Doubling(Record):
    value: Doubles = writes("1")


def double(job):
    job.value[0] *= 2


def run_new_kernel():
    record = Doubling.of(Route("serial", "scaled", 1, True, True, False), value=np.array([3.0]))
    Kernel(Doubling, double)(record)
    assert record.value.tolist() == [6]


def test_a_stored_kernel_that_numba_cannot_load_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    run_new_kernel()
    assert list(tmp_path.rglob("*.nbk"))
    monkeypatch.setattr(shortcuts, "loaded", None)
    run_new_kernel()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(is_terminal, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    said = []
    for folder, new_process in ("first", True), ("second", False), ("first", True):  # The last finds its kernel.
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / folder))
        if new_process:
            compiler._announce.cache_clear()
        run_new_kernel()
        said.append(capsys.readouterr().err.count("compiling kernels"))
    assert said == [is_terminal, 0, 0]
