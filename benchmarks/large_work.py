"""How the cost grows where the work gets large: many patterns, long alignments and durations, labels and spans."""

from __future__ import annotations

import string
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch.nn.functional import ctc_loss

from torch_patterncrf import PatternCRF, PatternSet, constraints, diagnostics
from torch_patterncrf.ctc import TextCRF

from .probe import in_new_process
from .timing import Call, figure, in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, inputs, layer, training_step, uniform

Rows = Iterator[tuple[str, ...]]


def many_patterns() -> None:
    """A training step's time for each item of the circuit, which would stay the same if memory were free."""
    layers = {count: layer(uniform(LABELS, count, 8)) for count in (2000, 20_000, 100_000)}
    times = in_turns(*(training_step(crf, *inputs(LABELS)) for crf in layers.values()), rounds=3)
    items = [sum(diagnostics.automaton_size(crf)) for crf in layers.values()]
    rates = [1e9 * seconds / (size * BATCH * TIME) for seconds, size in zip(times, items, strict=True)]
    rows = (
        (f"{count:,}", f"{size:,}", milliseconds(seconds), figure(rate), figure(rate / rates[0]))
        for count, size, seconds, rate in zip(layers, items, times, rates, strict=True)
    )
    print_table("Many patterns", ["Patterns", "Items", "Training step, ms", "ns for an item", "Growth"], rows)


def _transcript(num_tokens: int, rows: int, frames: int) -> tuple[TextCRF, torch.Tensor, torch.Tensor]:
    """A reader whose grammar is one random text, the tokens of that text, and random logits."""
    vocabulary, tokens = ["", *string.ascii_lowercase], torch.randint(1, 27, (num_tokens,))
    reader = TextCRF(vocabulary, grammar="".join(vocabulary[token] for token in tokens.tolist()))
    return reader, tokens, torch.randn(rows, frames, 27, requires_grad=True)


def alignment_calls(num_tokens: int, rows: int) -> tuple[Call, Call, Call]:
    """Log Z and backward under a transcript, the same by ``ctc_loss``, and ``decode``, once they have agreed."""
    frames = 4 * num_tokens
    reader, tokens, logits = _transcript(num_tokens, rows, frames)

    def theirs(scores: torch.Tensor) -> torch.Tensor:
        logs = scores.log_softmax(2).transpose(0, 1)
        lengths = torch.full((rows,), frames), torch.full((rows,), num_tokens)
        return -ctc_loss(logs, tokens.expand(rows, -1), *lengths, reduction="sum")

    def ours() -> tuple[torch.Tensor, ...]:
        return (value := reader.log_fit(logits).sum()), *torch.autograd.grad(value, logits)

    exact = theirs(logits.double())
    torch.testing.assert_close(ours(), (exact.float(), *torch.autograd.grad(exact, logits)), rtol=1e-5, atol=1e-4)
    return ours, lambda: torch.autograd.grad(theirs(logits), logits), partial(reader.decode, logits.detach())


def alignment() -> None:
    def rows() -> Rows:
        for tokens, batch in (500, 1), (2000, 1), (3000, 1), (500, 8):
            ours, theirs, decode = in_turns(*alignment_calls(tokens, batch), rounds=3)
            times = map(milliseconds, (ours, theirs))
            yield f"{tokens:,} x {batch} x {4 * tokens:,}", *times, f"{figure(theirs / ours)}x", milliseconds(decode)

    header = ["Tokens x rows x frames", "Log Z and backward, ms", "`ctc_loss`, ms", "Ratio", "`decode`, ms"]
    print_table("Forced alignment", header, rows())


def duration_layer(labels: int, longest: int) -> PatternCRF:
    """A linear chain with a score for every label and length."""
    bins = [constraints.run_length_bins(labels, label, range(1, longest + 1)) for label in range(labels)]
    return layer(PatternSet(labels, [*PatternSet.linear_chain(labels), *(one for own in bins for one in own)]))


def durations() -> None:
    def rows() -> Rows:
        for labels, longest in (4, 350), (10, 200), (20, 300):
            started = time.perf_counter()
            size = diagnostics.automaton_size(crf := duration_layer(labels, longest))
            built = time.perf_counter() - started
            (step,) = in_turns(training_step(crf, *inputs(labels, 0, BATCH, 4 * TIME)), rounds=3)
            yield f"{labels} x {longest}", f"{size.states:,}", f"{size.arcs:,}", figure(built), milliseconds(step)

    print_table("Durations", ["Labels x lengths", "States", "Arcs", "Building, s", "Training step, ms"], rows())


def entropy_step(crf: PatternCRF, potentials: torch.Tensor) -> Call:
    return lambda: torch.autograd.grad(crf.distribution(potentials).entropy().sum(), [potentials, *crf.parameters()])


def entropy() -> None:
    def rows() -> Rows:
        for labels in 17, 45, 100, 300, 1000:
            crf, (potentials, tags) = layer(PatternSet.linear_chain(labels)), inputs(labels)
            own, loss = in_turns(entropy_step(crf, potentials), training_step(crf, potentials, tags))
            yield f"{labels:,}", milliseconds(own), milliseconds(loss), figure(own / loss)

    print_table("Entropy", ["Labels", "Entropy and backward, ms", "Training step, ms", "In training steps"], rows())


def span_step(length: int) -> Call:
    """The log-probabilities of one row of a chain, cut into spans of 4, and their gradient."""
    crf, (potentials, tags) = layer(PatternSet.linear_chain(LABELS)), inputs(LABELS, 0, 1, length)
    spans = torch.tensor([(0, start, start + 4) for start in range(0, length, 4)])
    leaves = [potentials, *crf.parameters()]
    return lambda: torch.autograd.grad(crf.distribution(potentials).span_log_prob(tags, spans).sum(), leaves)


def spans() -> None:
    lengths = 128, 1280, 12_800, 128_000
    times = in_turns(*map(span_step, lengths), rounds=3)
    rows = ((f"{n:,}", milliseconds(t), figure(1e6 * t / n)) for n, t in zip(lengths, times, strict=True))
    print_table("Spans", ["Length", "All spans and backward, ms", "us for a position"], rows)


def _patterns_step(count: int) -> Call:
    return training_step(layer(uniform(LABELS, count, 8)), *inputs(LABELS))


def _alignment_step(num_tokens: int, frames: int) -> Call:
    reader, _, logits = _transcript(num_tokens, 1, frames)
    return lambda: torch.autograd.grad(reader.log_fit(logits).sum(), logits)


def _durations_step(longest: int) -> Call:
    return training_step(duration_layer(10, longest), *inputs(10, 0, BATCH, 4 * TIME))


def _entropy_step(labels: int, length: int) -> Call:
    return entropy_step(layer(PatternSet.linear_chain(labels)), inputs(labels, 0, BATCH, length)[0])


def _one_row_step(labels: int, length: int) -> Call:
    return training_step(layer(PatternSet.linear_chain(labels)), *inputs(labels, 0, 1, length))


def ten_times() -> None:
    """Time and memory at a usual size and at ten times that, each in a process of its own."""
    changes: dict[str, tuple[Callable[..., Call], tuple[int, ...], tuple[int, ...]]] = {
        "Random patterns of 3 to 8 labels: 10,000 to 100,000": (_patterns_step, (10_000,), (100_000,)),
        "Aligning 2,000 tokens: 8,000 to 80,000 frames": (_alignment_step, (2000, 8000), (2000, 80_000)),
        "Aligning 20,000 frames: 500 to 5,000 tokens": (_alignment_step, (500, 20_000), (5000, 20_000)),
        "Durations of 10 labels: 200 to 2,000 lengths": (_durations_step, (200,), (2000,)),
        "Entropy, 300 labels: length 128 to 1,280": (_entropy_step, (300, TIME), (300, 10 * TIME)),
        "Entropy: 100 to 1,000 labels": (_entropy_step, (100, TIME), (1000, TIME)),
        "Spans: length 12,800 to 128,000": (span_step, (12_800,), (128_000,)),
        "One row, 1,000 labels: length 128 to 1,280": (_one_row_step, (1000, TIME), (1000, 10 * TIME)),
    }

    def rows() -> Rows:
        for name, (set_up, *sizes) in changes.items():
            peaks, times = zip(*(in_new_process("whole_job", set_up, *size) for size in sizes), strict=True)
            yield name, " to ".join(map(milliseconds, times)), " to ".join(map(figure, peaks))

    print_table("Ten times the work", ["Change", "Time, ms", "Peak memory, MB"], rows())
