"""Streams, against enumeration and against decode."""

import math
import pickle
import random
import warnings

import pytest
import torch
from small_rules import LABELS, RULES, SCORED, allowed_rows, layer, log_sum, score, spelled

from torch_patterncrf import PatternCRF, PatternSet, constraints, streaming
from torch_patterncrf._backends import trellis
from torch_patterncrf._backends.compiled import streams
from torch_patterncrf._backends.compiled.machine import checked
from torch_patterncrf.ctc import TextCRF

BACKENDS = pytest.mark.parametrize("backend", ["numba", "torch"])


def cuts(potentials, chance, sizes=(0, 1, 1, 2, 5)):
    start = 0
    while start < len(potentials):
        yield potentials[start : (start := start + chance.choice(sizes))]


def streamed(crf, chunks, **options):
    stream = crf.stream(**options)
    return torch.cat([*map(stream.push, chunks), stream.finish()])


@BACKENDS
@pytest.mark.parametrize("open_ends", [False, True])
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("scored", SCORED)
def test_each_position_gives_what_enumeration_does(scored, rules, open_ends, backend):
    crf, length = layer(scored, rules, open_ends=open_ends, backend=backend), 4
    for columns in (3, len(crf.patterns)):
        potentials, stream, decided = torch.randn(length, columns).double(), crf.stream(probabilities=True), ""

        def scores(rows, has_end, potentials=potentials):
            ends = {"has_start": not open_ends, "has_end": has_end and not open_ends}
            return {row: score(scored, row, potentials.tolist(), crf.weight.tolist(), **ends) for row in rows}

        for time in range(1, length + 1):
            decided += spelled(stream.push(potentials[time - 1 : time]))
            begun = scores(allowed_rows(rules, time, open_ends, True), has_end=False)
            total = log_sum(list(begun.values()))
            newest = [sum(math.exp(value - total) for row, value in begun.items() if row[-1] == a) for a in LABELS]
            assert stream.newest.tolist() == pytest.approx(newest)
            assert begun[decided + spelled(stream.pending)] == pytest.approx(max(begun.values()))
        whole = scores(allowed_rows(rules, length, open_ends, open_ends), has_end=True)
        assert whole[decided + spelled(stream.finish())] == pytest.approx(max(whole.values()))


@BACKENDS
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("scored", SCORED)
def test_any_cutting_scores_as_decode(scored, rules, backend, monkeypatch):
    # Small sizes, so that chunks are sliced, and the tape is moved, grown and shrunk.
    monkeypatch.setattr(trellis, "_SLICE_BYTES", 600)
    monkeypatch.setattr(trellis, "_LEAST_LINES", 2)
    crf, chance = layer(scored, rules, backend=backend), random.Random(0)
    for columns in (3, len(crf.patterns)):
        potentials = 2 * torch.randn(120, columns).double()
        found = streamed(crf, cuts(potentials, chance, (0, 1, 1, 2, 5, 60)))
        scores = crf.distribution(potentials[None]).score(torch.stack([found[None], crf.decode(potentials[None])]))
        assert scores[0].item() == pytest.approx(scores[1].item()) and found.dtype == torch.int64


def test_a_label_is_handed_over_as_soon_as_the_best_paths_agree():
    """For a chain, the live states are the labels, and the best path into each can be listed."""
    crf, potentials = layer("chain", "none"), torch.randn(7, 3).double()
    for backend in ("numba", "torch"):
        crf.backend, count = backend, 0
        stream = crf.stream()
        for time in range(1, 8):
            count += len(stream.push(potentials[time - 1 : time]))
            worth = {
                row: score("chain", row, potentials.tolist(), crf.weight.tolist(), has_end=False)
                for row in allowed_rows("none", time)
            }
            best = [max((row for row in worth if row[-1] == label), key=worth.get) for label in LABELS]
            assert count == next(t for t in range(time) if len({row[t] for row in best}) > 1)


@BACKENDS
@pytest.mark.parametrize("delay", [0, 1, 3])
@pytest.mark.parametrize("rules", RULES)
def test_a_forced_decision_follows_the_best_path_and_keeps_the_rules(rules, delay, backend):
    crf, potentials = layer("words", rules, backend=backend), torch.randn(6, 3).double()
    stream, decided, time = crf.stream(max_delay=delay), "", 0
    for chunk in cuts(potentials, random.Random(delay), (1, 1, 2)):
        time += len(chunk)
        rows = [row for row in allowed_rows(rules, time, False, True) if row.startswith(decided)]
        if not rows:  # It was forced into a state that can only end.
            with pytest.raises(ValueError, match="after any decisions that max_delay forced"):
                stream.push(chunk)
            return
        best = max(rows, key=lambda row: score("words", row, potentials.tolist(), crf.weight.tolist(), has_end=False))
        decided += spelled(stream.push(chunk))
        assert time - len(decided) <= delay and len(decided + spelled(stream.pending)) == time
        assert delay > 1 or decided + spelled(stream.pending) == best
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        decided += spelled(stream.finish())
    assert decided in allowed_rows(rules, 6, False, True) and bool(caught) == (decided not in allowed_rows(rules, 6))


@BACKENDS
def test_a_faulty_chunk_leaves_the_stream_as_it_was(backend, monkeypatch):
    monkeypatch.setattr(trellis, "_SLICE_BYTES", 600)
    crf = layer("words", "runs", backend=backend)
    potentials = torch.randn(90, len(crf.patterns))
    stream, other = crf.stream(probabilities=True), crf.stream(probabilities=True)
    found = [stream.push(potentials[:9])]
    for cell, value, message in [
        ((70, 1), math.nan, r"NaN or \+inf at position 70 of the chunk, which is 79 of the stream"),
        ((0, 4), math.inf, "position 0 of the chunk"),
        ((slice(60, 65), slice(1, 3)), -math.inf, "no labelling is feasible at position 64 of the chunk"),
        ((3, slice(None)), -math.inf, "no labelling is feasible at position 3"),
    ]:
        (faulty := potentials[9:].clone())[cell] = value
        with pytest.raises(ValueError, match=message):
            stream.push(faulty)
    for faulty in (potentials[None], potentials[0], potentials[:, :4], potentials.long(), potentials.numpy()):
        with pytest.raises((ValueError, TypeError), match="a chunk must be"):
            stream.push(faulty)
    expected = [other.push(potentials[:9])]
    for own, labels in (stream, found), (other, expected):
        labels += [own.pending, own.push(potentials[9:]), own.newest, own.finish()]
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    for call in (stream.finish, lambda: stream.push(potentials)):
        with pytest.raises(ValueError, match="has finished"):
            call()


@BACKENDS
def test_what_decode_does_not_read_is_not_read(backend):
    crf = layer("words", "none", backend=backend)
    potentials = torch.randn(6, len(crf.patterns)).double()
    potentials[0, 3:6] = potentials[2:, 6] = potentials[:-1, 7] = potentials[1:, 8] = math.nan
    assert torch.equal(streamed(crf, potentials.split(1)), crf.decode(potentials[None])[0])
    (stream := crf.stream()).push(potentials[:4])
    with pytest.raises(ValueError, match=r"NaN or \+inf for a pattern that ends the row"):
        stream.finish()


def test_an_end_that_the_rules_forbid_raises_unless_there_is_a_delay():
    crf = layer("chain", "grammar")
    (stream := crf.stream()).push(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="no feasible labelling ends after 2 positions"):
        stream.finish()
    assert spelled(stream.push(torch.zeros(1, 3))) + spelled(stream.finish()) == "c"
    with pytest.warns(UserWarning, match="the rules allow no end"):
        assert spelled(streamed(crf, [torch.zeros(2, 3)], max_delay=9)) == "ab"
    assert streamed(crf, [torch.zeros(0, 3)]).tolist() == []


def test_faulty_options_are_named():
    crf = layer("chain", "none")
    with pytest.raises(ValueError, match="max_delay must be at least 0"):
        crf.stream(max_delay=-1)
    for stream, message in (crf.stream(), "probabilities=True"), (crf.stream(probabilities=True), "push one first"):
        with pytest.raises(ValueError, match=message):
            _ = stream.newest
    crf.weight.data[4] = math.nan
    with pytest.raises(ValueError, match="weight 4 is nan"):
        crf.stream()


@BACKENDS
def test_a_stream_pickles_and_keeps_the_weights_that_it_began_with(backend):
    crf, potentials = layer("expressions", "runs", backend=backend), torch.randn(40, 3, requires_grad=True)
    expected, stream, found = crf.decode(potentials[None])[0], crf.stream(probabilities=True), []
    torch.nn.init.zeros_(crf.weight)
    for chunk in potentials.split(7):
        found.append((stream := pickle.loads(pickle.dumps(stream))).push(chunk))
    assert not stream.newest.requires_grad
    assert torch.equal(torch.cat([*found, pickle.loads(pickle.dumps(stream)).finish()]), expected)


def test_memory_follows_the_undecided_stretch_and_accuracy_does_not_fade():
    crf = layer("chain", "none").float()
    chunk, stream = torch.randn(10_000, 3), crf.stream()
    offsets = 2.0 ** torch.randint(10, (10_000, 1))
    chunk = (chunk + offsets) - offsets  # So that adding the offsets rounds nothing.
    outputs = [stream.push(chunk + offsets) for _ in range(300)]
    assert torch.equal(outputs[-1], outputs[1]) and len(pickle.dumps(stream)) < 5000
    assert len(stream._trellis.tape) < 30_000

    branches = layer("chain", "branches")
    unbounded, bounded = branches.stream(), branches.stream(max_delay=50)
    assert (len(unbounded.push(chunk)), len(unbounded.pending)) == (0, 10_000) and len(bounded.push(chunk)) >= 9_950


@BACKENDS
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("scored", ["words", "expressions"])
def test_dropping_hopeless_paths_never_changes_the_best_score(scored, rules, backend, monkeypatch):
    monkeypatch.setattr(streaming, "_FIRST_SEARCH", 1)
    for open_ends in (False, True, True, True):
        crf = layer(scored, rules, open_ends=open_ends, backend=backend)
        crf.weight.data *= 4
        # One label is favoured throughout, so that a path which stays in its first run can come back.
        potentials = torch.randn(24, 3).double() + 2 * torch.randn(3)
        found = torch.stack([streamed(crf, potentials.split(1))[None], crf.decode(potentials[None])])
        scores = crf.distribution(potentials[None]).score(found)
        assert scores[0].item() == pytest.approx(scores[1].item())


@BACKENDS
@pytest.mark.parametrize("at_least", [1, 5])
def test_the_first_run_of_an_open_row_does_not_hold_a_stream_up(backend, at_least):
    bins = [one for label in LABELS for one in constraints.run_length_bins(LABELS, label, [8, 12, 24])]
    rules = constraints.run_length(LABELS, "a", at_least=at_least)
    crf = PatternCRF(PatternSet(LABELS, [*SCORED["chain"], *bins]), forbidden=rules, open_ends=True, backend=backend)
    torch.nn.init.normal_(crf.weight, std=0.3)
    potentials = 5 * torch.eye(3)[(torch.arange(40) % 3).repeat_interleave(15)] + torch.randn(600, 3)
    stream = crf.stream()
    found = torch.cat([stream.push(chunk) for chunk in potentials.split(25)])
    assert len(found) > 540
    with pytest.raises(ValueError, match="began with one column per label"):
        pickle.loads(pickle.dumps(stream)).push(torch.zeros(1, len(crf.patterns)))
    assert torch.equal(torch.cat([found, stream.finish()]), crf.decode(potentials[None])[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_huge_offsets_strides_and_small_floats(dtype):
    crf = PatternCRF(PatternSet.ngrams(4, 2), forbidden=constraints.max_run_length(4, 0, 1))
    potentials = torch.randn(4, 30).to(dtype).T
    assert torch.equal(streamed(crf, potentials.split(4)), crf.decode(potentials[None])[0])
    offset = torch.where(torch.arange(30)[:, None] == 9, 1e30, potentials.float())
    scores = crf.distribution(offset[None]).log_prob(
        torch.stack([streamed(crf, [offset])[None], crf.decode(offset[None])])
    )
    assert scores[0].item() == pytest.approx(scores[1].item(), abs=1e-4)


def test_a_readers_layer_streams():
    reader, logits = TextCRF(["", "a", "b", "ab", " "], grammar="(ab ?)+b*"), torch.randn(50, 5)
    assert torch.equal(streamed(reader.crf, logits.split(3)), reader.crf.decode(logits[None])[0])


@pytest.mark.parametrize("labels", [1, 3, 4, 9, 40])
def test_the_kernel_stays_inside_its_buffers(labels):
    for patterns in PatternSet(labels), PatternSet.linear_chain(labels), PatternSet(labels, [(0, 0, labels - 1)]):
        crf = PatternCRF(patterns, backend="numba", dtype=torch.float64)
        torch.nn.init.normal_(crf.weight)
        for columns, delay in (labels, None), (len(patterns), 2):
            chunks = list(cuts(torch.randn(25, columns).double(), random.Random(0)))
            with checked():
                found = streamed(crf, chunks, max_delay=delay, probabilities=True)
            crf.backend = "torch"
            assert torch.equal(found, streamed(crf, chunks, max_delay=delay))
            crf.backend = "numba"


@pytest.mark.parametrize("length", [streams._LONG_ROW - 1, streams._LONG_ROW])
@pytest.mark.parametrize("labels", [2, streams._FEW_SLOTS - 1, streams._FEW_SLOTS])
def test_one_long_row_decodes_as_it_does_in_a_batch(labels, length):
    crf = PatternCRF(PatternSet.linear_chain(labels), forbidden=[(0, 1)], dtype=torch.float64)
    torch.nn.init.normal_(crf.weight)
    potentials = torch.randn(2, length, labels).double()
    assert torch.equal(crf.decode(potentials[:1]), crf.decode(potentials)[:1])
    for value, message in (math.nan, "NaN"), (-math.inf, "feasible"):
        potentials[0, 77] = value
        with pytest.raises(ValueError, match=message):
            crf.decode(potentials[:1])


@pytest.mark.parametrize(("pairs", "stalls"), [(0, True), (4000, False)])
def test_a_search_that_runs_out_of_pairs_only_delays_the_labels(monkeypatch, pairs, stalls):
    monkeypatch.setattr("torch_patterncrf._backends.dominance._PAIRS_IN_ALL", pairs)
    bins = [regex for label in "ab" for regex in constraints.run_length_bins("ab", label, [2, 4])]
    crf, potentials = PatternCRF(PatternSet("ab", bins), open_ends=True), 3 * torch.randn(300, 2)
    torch.nn.init.normal_(crf.weight)
    handed = (stream := crf.stream()).push(potentials)
    assert (len(handed) == 0) == stalls
    assert torch.equal(torch.cat([handed, stream.finish()]), crf.decode(potentials[None])[0])
