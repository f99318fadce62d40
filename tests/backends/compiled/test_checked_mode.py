"""The checked mode catches what it is there to catch, and records refuse what does not fit their declaration."""

import contextlib
import math
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf._backends.compiled import launch
from torch_patterncrf._backends.compiled.kernels import NEVER, Tables, decode_kernel
from torch_patterncrf._backends.compiled.machine import (
    Doubles,
    Int32s,
    Int64s,
    Kernel,
    KernelFault,
    Record,
    Route,
    checked,
    reads,
    scratch,
    writes,
)
from torch_patterncrf._backends.compiled.tabulate import tables_for
from torch_patterncrf._backends.compiled.workspace import Workspace

needs_fences = pytest.mark.skipif(sys.platform != "linux", reason="the checked mode needs Linux")
SERIAL = Route("serial", "scaled", 1, True, True, False)


def partial_block():
    """A block over 24 of 64 labels, and a label that feeds it through a gate and has arcs of its own as well."""
    pairs = [(a, b) for a in range(24) for b in range(24)] + [(63, c) for c in range(24, 44)]
    crf = PatternCRF(PatternSet(64, pairs))
    crf.weight.data.normal_()
    return crf, torch.randn(1, 6, 64)


def test_samples_and_rankings_where_a_block_covers_only_some_arcs():
    crf, emissions = partial_block()
    shares = torch.nn.functional.one_hot(crf.sample(emissions, num_samples=5000), 64).float().mean(0)
    tags, log_probs = crf.distribution(emissions).topk(5)
    crf.backend = "torch"
    assert_close(shares, crf.marginals(emissions), rtol=0, atol=0.03)
    assert_close((tags, log_probs), crf.distribution(emissions).topk(5))


@needs_fences
def test_it_catches_a_walk_that_lists_the_holes_of_a_block():
    # Counting the holes among the moves overruns their list. Giving them a weight makes the walk count them.
    crf, emissions = partial_block()
    tables = crf._crf_model.circuit.table(tables_for, 12)
    entries, intact = tables.transpose_entries, tables.transpose_entries.copy()
    entries[entries == NEVER] = tables.first_arc_entry
    try:
        with checked(), pytest.raises(KernelFault, match=r"item 65 of WalkWork.move_\w+, which has 65 items"):
            crf.distribution(emissions).topk(5)
    finally:
        entries[:] = intact


@needs_fences
@pytest.mark.parametrize(
    "name",
    [
        "Tables.term_start",
        "Tables.gate_slots",
        "Tables.transpose_entries",
        "Inputs.potentials",
        "Inputs.positions",
        "Inputs.matrix",
        "SumWork.messages",
        "SumWork.factors",
        "SumWork.tape_factors",
        "SumWork.checkpoints",
        "SumWork.arc_flows",
        "SumJob.marginals",
        "SumJob.gold_entries",
        "SumJob.target_values",
        "CountJob.totals",
        "CountJob.gradient",
    ],
)
def test_it_catches_a_buffer_that_is_one_item_too_short(name, monkeypatch):
    declared = Record.extents.fget

    def shortened(record):
        return [
            extent._replace(shape=(math.prod(extent.shape) - 1,))
            if f"{type(record).__name__}.{extent.name}" == name
            else extent
            for extent in declared(record)
        ]

    crf = PatternCRF(PatternSet(32, [*PatternSet.ngrams(32, 2), (1, 2, 3)]))
    inputs = torch.randn(1, 9, 32), torch.randint(32, (1, 9))
    monkeypatch.setattr(launch, "_TAPE_BYTES", 1)
    with checked():
        crf(*inputs).backward()
        monkeypatch.setattr(Record, "extents", property(shortened))
        with pytest.raises(KernelFault, match=f"of {name}, which has"):
            crf(*inputs).backward()


class Copy(Record):
    size: int
    source: int
    target: int
    mistake: int
    given: Doubles = reads("size")
    spare: Doubles = scratch("1")
    result: Doubles = writes("size")


def copy_one(job):
    job.result[job.target] = job.given[job.source] + (job.spare[0] if job.mistake == 1 else 0.0)
    if job.mistake == 2:
        job.given[1] = 0.0


@pytest.fixture(scope="module")
def copy_kernel(tmp_path_factory):
    kernel = Kernel(Copy, copy_one)
    with pytest.MonkeyPatch.context() as patch:  # The cache knows a kernel by the package's sources, not by a test's.
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        kernel.machine_code(SERIAL)
    return kernel


@needs_fences
@pytest.mark.parametrize(
    ("source", "target", "mistake", "message"),
    [
        (3, 0, 0, "touched item 3 of Copy.given, which has 3 items"),
        (-1, 0, 0, "touched item -1 of Copy.given"),
        (0, 3, 0, "touched item 3 of Copy.result"),
        (0, -1_000_000, 0, "touched item -1000000 of Copy.result"),
        (0, 0, 1, "wrote to Copy.result depends on memory that it had not written"),
        (0, 0, 2, "wrote to item 1 of Copy.given, which it may only read"),
    ],
)
def test_it_names_the_buffer_and_the_item(copy_kernel, source, target, mistake, message):
    buffers = {"size": 3, "given": np.array([1.0, 2.0, 3.0]), "result": np.zeros(3)}
    with checked():
        with pytest.raises(KernelFault, match=message):
            copy_kernel(Copy.of(SERIAL, source=source, target=target, mistake=mistake, **buffers))
        copy_kernel(Copy.of(SERIAL, source=2, target=1, mistake=0, **buffers))
    assert (buffers["given"].tolist(), buffers["result"].tolist()) == ([1, 2, 3], [0, 3, 0])


class Lookup(Record):
    rows: int
    keys: Int64s = reads("rows, 2", within="-1, rows")
    extra: Int32s = reads("rows", only_if="rows > 5")


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        (np.zeros((3, 2), np.int32), "must be contiguous int64 of shape"),
        (torch.zeros(3, 2, dtype=torch.int32), "must be contiguous int64 of shape"),
        (np.zeros((2, 2), np.int64), r"got int64 of shape \(2, 2\)"),
        (np.zeros((2, 3), np.int64).T, "must be contiguous"),
        (torch.zeros(3, 2, dtype=torch.int64, device="meta"), "on the CPU"),
        (np.full((3, 2), 3, np.int64), r"must hold indices in range\(-1, 3\), got 3 to 3"),
        (np.full((3, 2), -2, np.int64), "must hold indices"),
    ],
)
def test_a_record_refuses_an_array_that_does_not_fit(keys, error):
    assert Lookup.of(None, rows=3, keys=np.full((3, 2), -1, np.int64)).address
    with pytest.raises((TypeError, ValueError), match=f"Lookup.keys .*{error}"):
        Lookup.of(None, rows=3, keys=keys)


def test_an_operator_cannot_be_made_to_read_past_a_direction():
    crf, potentials = PatternCRF(PatternSet.linear_chain(3)), torch.zeros(2, 5, 3)
    too_short, by_row = torch.zeros(2, 4, 3), torch.zeros(2, len(crf.patterns))
    with pytest.raises(TypeError, match=r"CurvatureJob.direction must be .* of shape \(2, 5, 3\)"):
        torch.ops.torch_patterncrf.curvature(crf._crf_model.spec, potentials, None, None, too_short, by_row)


def test_an_operator_cannot_be_made_to_rank_no_labellings():
    crf = PatternCRF(PatternSet.linear_chain(3))
    with pytest.raises(ValueError, match="k must be at least 1"):
        torch.ops.torch_patterncrf.rank(crf._crf_model.spec, torch.zeros(2, 5, 3), None, None, "auto", 0)


@pytest.mark.parametrize(
    "name", ["num_states", "num_slots", "num_inner", "num_spilled", "num_used_entries", "start_node", "arc_start"]
)
def test_tables_whose_sizes_do_not_agree_are_refused(name):
    tables = tables_for(PatternCRF(PatternSet(5, [(0, 1), (0, 1, 2)]))._crf_model.circuit, None)
    fields = {field: getattr(tables, field) for field in Tables.fields}
    assert Tables.of(None, **fields).address
    with pytest.raises((TypeError, ValueError), match="Tables"):
        Tables.of(None, **{**fields, name: fields[name] + {"start_node": 100, "arc_start": -1}.get(name, 4)})


def test_a_tensor_that_is_not_contiguous_is_copied_for_reading_and_refused_for_writing():
    strided, plain = torch.arange(6.0, dtype=torch.float64)[::2], torch.zeros(3, dtype=torch.float64)
    numbers = {"size": 3, "source": 0, "target": 0, "mistake": 0}
    copy = Copy.of(SERIAL, given=strided, result=plain, **numbers).given
    assert copy.is_contiguous() and copy.tolist() == [0, 2, 4]
    with pytest.raises(TypeError, match=r"Copy\.result must be contiguous"):
        Copy.of(SERIAL, given=plain, result=strided, **numbers)


def test_a_term_may_not_read_the_line_that_is_being_written():
    tables = tables_for(PatternCRF(PatternSet(5, [(0, 1), (0, 1, 2)]))._crf_model.circuit, None)
    fields = {field: getattr(tables, field) for field in Tables.fields}
    for offset in tables.num_states, 2 * tables.num_states - 1:
        with pytest.raises(ValueError, match=r"Tables requires .*term_offset"):
            Tables.of(None, **fields | {"term_offset": np.append(np.int32(offset), tables.term_offset[1:])})


@pytest.mark.parametrize(("num_checkpoints", "fits"), [(2, False), (3, True)])
def test_a_job_needs_a_checkpoint_for_each_segment_but_the_last(num_checkpoints, fits, monkeypatch):
    divide, batch = Workspace.divide, PatternCRF(PatternSet(3))._batch(torch.zeros(1, 10, 3), None)
    monkeypatch.setattr(launch, "_segment_steps", lambda *_: 3)
    monkeypatch.setattr(Workspace, "divide", lambda *given: divide(*given[:-1], num_checkpoints))
    with contextlib.nullcontext() if fits else pytest.raises(ValueError, match=r"requires .*num_checkpoints"):
        assert launch.Launch(launch.Order("decode", decode_kernel), batch, None, False, Workspace()).job.segment == 3


def test_tags_that_change_after_they_were_checked_are_not_read_again(monkeypatch):
    crf, potentials, tags = PatternCRF(PatternSet(3)), torch.randn(1, 4, 3), torch.tensor([[0, 1, 2, 1]])
    expected, prepare = (
        torch.nn.functional.cross_entropy(potentials[0], tags[0], reduction="sum"),
        launch.prepare_kernel,
    )
    monkeypatch.setattr(launch, "prepare_kernel", lambda inputs: (prepare(inputs), tags.fill_(10**12)))
    assert_close(crf(potentials, tags).detach(), expected)


@pytest.mark.parametrize("change", [{"wide": True}, {"double": True}, {"double_inputs": True}], ids=str)
def test_a_job_refuses_inputs_that_were_laid_out_for_another_route(change):
    batch = PatternCRF(PatternSet(3, [(0, 1)]))._batch(torch.zeros(1, 10, 3), None)
    job = launch.Launch(launch.Order("decode", decode_kernel), batch, None, False, Workspace()).job
    inputs = vars(job.inputs.layout.sizes) | {"tables": job.tables.layout}
    inputs |= change if "wide" in change else {"route": job.inputs.route._replace(**change)}
    sizes = vars(job.layout.sizes) | {"tables": job.tables.layout, "work": job.work.layout}
    assert type(job).lay_out(**sizes | {"inputs": job.inputs.layout})
    with pytest.raises(ValueError, match=r"DecodeJob requires inputs\.(wide|route)"):
        type(job).lay_out(**sizes | {"inputs": type(job.inputs).lay_out(**inputs)})
