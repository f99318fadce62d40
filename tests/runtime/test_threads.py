"""Threads, forks and interrupts."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cases import BACKENDS, random_patterns
from processes import LOSS, run, trained
from torch.testing import assert_close

from torch_patterncrf import PatternSet

every_backend = pytest.mark.parametrize("backend", BACKENDS)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@every_backend
@pytest.mark.usefixtures("two_threads")
def test_concurrent_calls(backend):
    crf, batches = trained(backend, random_patterns(5, 300)), torch.randn(8, 40, 20, 5)

    def answer(potentials):
        return crf.marginals(potentials).detach(), crf.decode(potentials)

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(answer, batches)), list(map(answer, batches)))


@pytest.mark.parametrize("shared", ["groups", "products"])
def test_the_number_of_threads_changes_no_answer(two_threads, shared):
    crf, potentials = trained("auto", random_patterns(5, 300)), torch.randn(70, 60, 5)
    if shared == "products":
        crf, potentials = trained("auto", PatternSet.linear_chain(200)), torch.randn(1, 2000, 200)
    results = []
    for threads in 2, 1:
        torch.set_num_threads(threads)
        samples = crf.sample(potentials, generator=torch.Generator().manual_seed(0))
        results.append((crf.marginals(potentials), crf.decode(potentials), samples))
    assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("order", ["never", "after the row"])
def test_a_row_does_not_wait_for_a_helper_that_has_not_started(two_threads, monkeypatch, order):
    crf, potentials, counts = trained("auto", PatternSet.linear_chain(200)), torch.randn(1, 20, 200), []
    expected = crf.marginals(potentials)

    def one_after_the_other(function, job, num_threads):
        counts.append(num_threads)
        for _ in range(1 if order == "never" else num_threads):
            function(job.address)

    monkeypatch.setattr("torch_patterncrf._backends.compiled.machine.compiler.run_together", one_after_the_other)
    assert torch.equal(crf.marginals(potentials), expected) and 2 in counts


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.usefixtures("two_threads")
def test_use_in_forked_data_loader_workers():
    crf, batches = trained("auto", random_patterns(5, 300)), list(torch.randn(4, 70, 60, 5))
    expected = [crf.decode(batch) for batch in batches]
    loader = torch.utils.data.DataLoader(
        batches,
        batch_size=None,
        num_workers=2,
        collate_fn=crf.decode,
        worker_init_fn=lambda _: torch.set_num_threads(2),
        multiprocessing_context="fork",
        timeout=120,
    )
    assert_close(list(loader), expected)


def test_kernels_leave_denormals_as_they_found_them():
    trained("auto", random_patterns(3, 4)).marginals(torch.randn(1, 4, 3))
    assert (torch.tensor(1e-38) / 16).item() > 0


INTERRUPTS = """
import random, signal
torch.set_num_threads(2)
check()
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for _ in range(500):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-4, 3e-3))
        for _ in range(2000):
            check()
    except KeyboardInterrupt:
        continue
    raise SystemExit("an interrupt was lost")
check()
print("all arrived")
"""
WITHOUT_OPENMP = "import torch_patterncrf._runtime.threads as threads; threads._openmp_parallel = lambda process: None"


@pytest.mark.skipif(sys.platform == "win32", reason="needs interval timers")
@pytest.mark.parametrize(("prelude", "limit"), [("", None), ("", "1"), (WITHOUT_OPENMP, None)])
def test_no_interrupt_is_lost_and_no_result_is_partial(prelude, limit):
    assert run(prelude + LOSS + INTERRUPTS, OMP_THREAD_LIMIT=limit) == "all arrived"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_imports_the_package_after_its_parent_used_threads():
    script = """
import os, signal, torch
torch.set_num_threads(2)
emissions = torch.randn(64, 128, 17)
best = (torch.ones(500, 500) @ torch.ones(500, 500) + 1, emissions.argmax(2).tolist())[1]
if not os.fork():
    signal.alarm(100)
    from torch_patterncrf import PatternCRF, PatternSet
    crf = PatternCRF(PatternSet.linear_chain(17))
    os._exit(crf.decode(emissions).tolist() != best or not crf(emissions, torch.tensor(best)) > 0)
print(os.wait()[1])
"""
    assert run(script, OMP_NUM_THREADS=None) == "0"
