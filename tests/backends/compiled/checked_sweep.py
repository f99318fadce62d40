"""The checked sweep: random layers and readers, run between fences and compared with the tensor backend.

A case is one query on one problem, and is made from its number alone. Cases go through a grid of the sizes and dtypes
that choose the route, and draw everything else. ``test_sweep.py`` runs until it has taken every route. Every fifth
number also has a case of ``checked_tokens.py``.
To run more, or one case again:

    python tests/backends/compiled/checked_sweep.py --cases 5000
    python tests/backends/compiled/checked_sweep.py --first 1234 --cases 1
"""

import argparse
import contextlib
import copy
import itertools
import math
import random
import re
from collections import Counter
from dataclasses import dataclass
from unittest import mock

import pytest
import torch
from checked_tokens import run_token_case
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, constraints
from torch_patterncrf._backends import span_passes
from torch_patterncrf._backends.compiled import launch, routes, tabulate
from torch_patterncrf._backends.compiled.machine import checked
from torch_patterncrf.ctc import TextCRF

# The accuracy that docs/reference/layer.md promises, for log-probabilities and for marginals.
LOG_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-9}
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}

ENOUGH_SAMPLES = 200

ROWS = routes.sizes_at_thresholds("rows")
SHORT_ROW, LONG_ROW, LONGEST_SINGLE, PAST_SINGLE = routes.sizes_at_thresholds("time")
FEW_LABELS = [1, 2, 3, 4, 5, 7, 8, 9, 10, 15, 16, 17, 18, 19]  # Around a bundle, and around a tile and its rest.
BLOCK_LABELS = [11, 12, 13, 23, 24, 25, 31, 32, 33, 40, 63, 64, 65]  # Around each smallest block, and whole panels.
LARGE_BLOCK_LABELS = [71, 72, 73, 80, 96, 97]


def random_words(draw, num_labels, count):
    found = set()
    for _ in range(count):
        opens, closes = draw.choice([(0, 0)] * 8 + [(1, 0), (0, 1), (1, 1)])
        body = [draw.randrange(num_labels) for _ in range(draw.randint(1 if opens or closes else 2, 4))]
        found.add((*[START] * opens, *body, *[END] * closes))
    return sorted(found, key=repr)


def few_labels(draw):
    num_labels = draw.choice(FEW_LABELS)
    return num_labels, random_words(draw, num_labels, draw.choice([0, 1, 5, 30, 120]))


def whole_block(draw, sizes=BLOCK_LABELS):
    num_labels = draw.choice(sizes)
    return num_labels, list(PatternSet.linear_chain(num_labels))[num_labels:]


def partial_block(draw, sizes=BLOCK_LABELS):
    """Pairs among some labels, with holes, and other patterns that give a state several ways into the block."""
    inside, density = draw.choice(sizes), draw.choice([0.35, 0.45, 0.8, 1.0, 1.0])
    num_labels = inside + draw.choice([0, 1, 7, 40])
    firsts, seconds = (draw.sample(range(num_labels), inside) for _ in range(2))
    words = [pair for pair in itertools.product(firsts, seconds) if draw.random() < density]
    for _ in range(draw.choice([0, 1, 3])):
        before = [draw.randrange(num_labels) for _ in range(draw.choice([1, 1, 2]))]
        words += [(*before, label) for label in draw.sample(range(num_labels), draw.randint(1, num_labels))]
    return num_labels, list(dict.fromkeys(words + random_words(draw, num_labels, draw.choice([0, 0, 20]))))


def large_block(draw):
    return draw.choice([whole_block, whole_block, partial_block])(draw, LARGE_BLOCK_LABELS)


def helped_block(draw):
    return whole_block(draw, [*routes.sizes_at_thresholds("side"), 192, 193])


def wide(draw):
    num_labels, words = few_labels(draw) if draw.random() < 0.9 else whole_block(draw, [12, 13])
    return num_labels, words or [(0, 0)]


PIECES = ["a", "b", "c", "ab", "ba", "cc", "a", "", " ", "b ", "1", "2", "12", ".", "x", "y", "z", "xy", "A", "\n"]


def text_reader(draw):
    """The layer over frames of a ``TextCRF``. Its states loop on themselves, and many of its labels are alike."""
    vocabulary = [
        "",
        *PIECES[: draw.choice([3, 7, 8, 14, 15, 20])],
        *map(chr, range(0x100, 0x100 + draw.choice([0, 30]))),
    ]
    return TextCRF(
        vocabulary,
        grammar=draw.choice([None, None, r"(?s)a.*", r"[abc]{0,5}", r"(a+b)*c?", r"(?s).{2,4}"]),
        forbidden=draw.sample(["cab", r"bb\Z", "ac+a"], draw.randint(0, 2)),
        patterns=draw.sample([r"ab", r"\bb", r"a[bc]*a", r"c\b"], draw.randint(0, 3)),
    )


FAMILIES = [few_labels, wide, whole_block, partial_block, large_block]
GRID = [
    *itertools.product([helped_block] * 2, [1], ["float32", "float64"]),
    *itertools.product([text_reader], [1, 3, 9, 17], ["float32", "float64"]),
    *itertools.product(FAMILIES, ROWS, ["float32", "float64", "float32 in long rows"]),
]


def random_rules(draw, num_labels):
    """Expressions to score, what to forbid, and a grammar."""
    if num_labels < 3 or draw.random() < 0.6:
        return [], [], None
    a, b, c = draw.sample(range(num_labels), 3)
    scored = [Regex(f"<{a}>+ <{b}>"), Regex(f"[^<{c}>] <{c}>{{2,3}} $"), Regex(f"^ <{b}> .? <{a}>")]
    forbidden = [*random_words(draw, num_labels, 2), Regex(f"<{a}> <{b}>+ <{a}>")]
    forbidden += constraints.run_length(num_labels, c, at_least=2, at_most=4)
    grammar = draw.choice([None, f"[^<{a}>] .*", f"[^<{b}>]* (<{b}> .)? [^<{b}>]*", "(. .)+"])
    return draw.sample(scored, draw.randint(0, 2)), draw.sample(forbidden, draw.randint(0, 3)), grammar


def random_layer(draw, num_labels, words, bans_repeat):
    scored, forbidden, grammar = random_rules(draw, num_labels)
    forbidden += [(0, 0)] if bans_repeat and num_labels > 1 else []
    patterns = PatternSet(num_labels, words + scored)
    return PatternCRF(patterns, forbidden=forbidden, grammar=grammar, learn_weights=draw.random() < 0.9)


@dataclass
class Side:
    """A layer with its inputs. The two sides of a problem hold the same steps."""

    crf: PatternCRF
    potentials: torch.Tensor
    mask: torch.Tensor
    all_kept: bool = False

    @property
    def given_mask(self):
        return None if self.all_kept and self.mask.all() else self.mask

    def distribution(self):
        return self.crf.distribution(self.potentials, self.given_mask)

    def gradients(self, total):
        """By the kept potentials, and by the weights if there are any."""
        by_position, *by_weight = torch.autograd.grad(total, [self.potentials, *self.crf.parameters()])
        assert not by_position[~self.mask].any()
        return by_position[self.mask], *by_weight

    def spread(self, by_step, fill):
        """``[steps, ...]`` values as ``[batch, time, ...]``."""
        values = by_step.new_full((*self.mask.shape, *by_step.shape[1:]), fill)
        values[self.mask] = by_step
        return values


class Problem:
    """``ours`` is for the kernels. ``theirs`` is for the tensor backend: in float64, and without the holes."""

    def __init__(self, draw, family, rows, precision, in_duals):
        self.draw, self.dtype = draw, torch.float64 if precision == "float64" else torch.float32
        # Two steps that both want label 0, which may not repeat, need more range than float32 or float64 has.
        gap = draw.choice([0, 0, 200, 2000])
        crf = text_reader(draw).crf if family is text_reader else random_layer(draw, *family(draw), bool(gap))
        patterns, num_labels = crf.patterns, crf.patterns.num_labels
        gap *= num_labels > 1

        rows = draw.choice([rows] * 18 + [0, 2 * rows])
        time = steps = draw.choice([0, 1, 2, 3, 5, 8, 8, 13, 13])
        if precision == "float32 in long rows":
            time = draw.choice([PAST_SINGLE] * 7 + [LONGEST_SINGLE]) if rows <= 9 or family is wide else LONG_ROW
        elif draw.random() < 0.15:
            time = draw.choice([SHORT_ROW, LONG_ROW])
        if len(patterns) < 200 and rows < 10 and draw.random() < 0.1:  # The flows move on every 256 steps.
            steps = draw.choice([255, 256, 257, 513])
            time = max(time, steps)
        if time > 13 and in_duals:  # Second derivatives that underflow take tensor operations, for every position.
            gap = 0
        ragged = draw.random() < 0.6
        lengths = torch.randint(steps + 1, (rows,)) if ragged else torch.full((rows,), steps)
        mask = torch.rand(rows, time).argsort(1).argsort(1) < lengths[:, None]
        packed = torch.arange(steps) < lengths[:, None]

        scale = draw.choice([1.0, 1.0, 4.0])
        scores = scale * torch.randn(rows, steps, len(patterns) if family is wide else num_labels, dtype=self.dtype)
        weight = scale * torch.randn(len(patterns), dtype=self.dtype)
        for values in scores, weight[num_labels:]:
            values[torch.rand(values.shape) < draw.choice([0, 0, 0.1])] = -math.inf
        scores[torch.rand(rows) < 0.5, :2, 0] += gap

        self.ours = Side(copy.deepcopy(crf).to(self.dtype), scores, mask, not ragged)
        self.theirs = Side(crf.double(), scores.double(), packed)
        self.ours.potentials = self.ours.spread(scores[packed], math.nan)
        for side in self.sides:
            side.potentials.requires_grad_()
            side.crf.backend = "numba" if side is self.ours else "torch"
            for parameter in side.crf.parameters():  # A reader has weights for its patterns only, which come last.
                parameter.data.copy_(weight[len(weight) - len(parameter) :])
        # A float32 result cannot be better than the last digit of the scores, which grow with the gap and the steps.
        self.size = 1 + gap / 10 + steps

    @property
    def sides(self):
        return self.ours, self.theirs

    def without_infeasible_rows(self):
        """Make them empty, for the queries that refuse them."""
        feasible = self.theirs.distribution().log_partition().isfinite()[:, None]
        for side in self.sides:
            side.mask = side.mask & feasible
        return self

    def with_a_broken_row(self):
        """Sometimes let one step read NaN or ``+inf``."""
        if self.theirs.mask.any() and self.draw.random() < 0.2:
            step, value = self.draw.randrange(int(self.theirs.mask.sum())), self.draw.choice([math.nan, math.inf])
            for side in self.sides:
                side.potentials.data[(*side.mask.nonzero()[step], 0)] = value
        return self

    def their_labels(self, labels):
        """``[..., batch, time]`` labels of our side as theirs, after a check that they are -100 in the holes."""
        assert (labels[..., ~self.ours.mask] == -100).all()
        packed = labels.new_full((*labels.shape[:-1], self.theirs.mask.shape[1]), -100)
        packed[..., self.theirs.mask] = labels[..., self.ours.mask]
        return packed

    def assert_logs_close(self, ours, theirs):
        tolerance = LOG_TOLERANCE[self.dtype]
        assert_close(ours.double(), theirs, rtol=tolerance, atol=tolerance * self.size, equal_nan=True)

    def assert_sums_close(self, ours, theirs):
        """For marginals and gradients: the tolerance is relative to the largest of each tensor, or else to 1."""
        for own, expected in zip(ours, theirs, strict=True):
            largest = max([1.0, *expected.nan_to_num(0).abs().flatten().topk(min(1, expected.numel()))[0].tolist()])
            assert_close(own.double(), expected, rtol=0, atol=TOLERANCE[self.dtype] * largest, equal_nan=True)


def loss(problem):
    tags = problem.without_infeasible_rows().theirs.distribution().sample()[problem.theirs.mask]
    factors = torch.randn(len(problem.ours.mask)) if problem.draw.random() < 0.5 else None
    values, gradients = [], []
    for side in problem.sides:
        inputs = side.potentials, side.spread(tags, -100), side.given_mask if factors is None else None
        values.append(side.crf(*inputs, reduction="mean" if factors is None else "none"))
        gradients.append(side.gradients(values[-1] if factors is None else (values[-1] * factors).sum()))
        with torch.no_grad():
            values.append(side.crf(*inputs, reduction="none"))
    for ours, theirs in zip(values[:2], values[2:], strict=True):
        problem.assert_logs_close(ours, theirs)
    problem.assert_sums_close(*gradients)
    refused_tags(problem)


def refused_tags(problem):
    """Random tags, which often break a rule, and sometimes a broken row. The two sides must fail or answer alike."""
    tags, outcomes = torch.randint(problem.ours.crf.patterns.num_labels, (int(problem.ours.mask.sum()),)), []
    for side in problem.with_a_broken_row().sides:
        try:
            outcomes.append(side.crf(side.potentials, side.spread(tags, -100), side.given_mask, reduction="none"))
        except ValueError as error:
            outcomes.append(re.match(r"the tags of row \d+", str(error))[0])
    if isinstance(outcomes[1], str):
        assert outcomes[0] == outcomes[1]
    else:
        problem.assert_logs_close(*outcomes)


def refused_rows(problem):
    """A walk must refuse the first row that is broken or has no labelling, if there is one."""
    finite = problem.with_a_broken_row().theirs.distribution().log_partition().isfinite()
    if not finite.all():
        with pytest.raises(ValueError, match=f"row {int((~finite).nonzero()[0])}:"):
            problem.ours.crf.decode(problem.ours.potentials, problem.ours.mask)


def marginals(problem):
    per_pattern = problem.ours.potentials.shape[1] * len(problem.ours.crf.patterns) < 600_000
    ours, theirs = (side.distribution() for side in problem.with_a_broken_row().sides)
    problem.assert_logs_close(ours.log_partition(), theirs.log_partition())
    for query in ["label_marginals", "pattern_marginals"][: 1 + per_pattern]:
        found = getattr(ours, query)()
        assert not found[~problem.ours.mask].any()
        problem.assert_sums_close([found[problem.ours.mask]], [getattr(theirs, query)()[problem.theirs.mask]])


def second_derivative(problem):
    """Of the marginals, and of the gradient of the weights, in which each row has a share of its own."""
    direction = torch.randn(int(problem.ours.mask.sum()), problem.ours.potentials.shape[2])
    shares, by_weight = torch.rand(len(problem.ours.mask)) + 0.5, torch.randn(len(problem.ours.crf.patterns))
    gradients = []
    for side in problem.sides:
        total = (side.crf.marginals(side.potentials, side.given_mask)[side.mask] * direction).sum()
        for weight in side.crf.parameters():
            log_z = side.crf.log_partition(side.potentials, side.given_mask)
            (counts,) = torch.autograd.grad(log_z, weight, shares.to(log_z.dtype), create_graph=True)
            total = total + (counts * by_weight[: len(weight)]).sum()
        gradients.append(side.gradients(total))
    problem.assert_sums_close(*gradients)


def log_marginals(problem):
    ours, theirs = (side.distribution().label_log_marginals()[side.mask] for side in problem.sides)
    problem.assert_logs_close(ours, theirs)
    factors = torch.rand(theirs.shape) * theirs.isfinite()
    totals = ((logs.nan_to_num(neginf=0) * factors).sum() for logs in (ours, theirs))
    problem.assert_sums_close(*(side.gradients(total) for side, total in zip(problem.sides, totals, strict=True)))


def span_log_probs(problem):
    draw, (ours, theirs) = problem.draw, problem.sides
    allowed = torch.rand(int(ours.mask.sum()), ours.crf.patterns.num_labels) < draw.choice([0.3, 0.9])
    by_step, by_position = [], []
    for row, kept in enumerate(ours.mask):  # One pass for most rows, so that the job has about as many as the batch.
        edges = [*kept.nonzero()[:, 0].tolist(), len(kept)]
        for _ in range(1 if draw.random() < 0.97 else 4):
            start, stop = sorted(draw.randrange(len(edges)) for _ in range(2))
            by_step.append((row, start, stop))
            by_position.append((row, edges[start], edges[stop]))
    with torch.no_grad():
        found = ours.distribution().span_log_prob(ours.spread(allowed, False), by_position)
        problem.assert_logs_close(found, theirs.distribution().span_log_prob(theirs.spread(allowed, False), by_step))


def decode(problem):
    if problem.draw.random() < 0.3:
        refused_rows(problem)
    ours, theirs = (side.distribution() for side in problem.without_infeasible_rows().sides)
    problem.assert_logs_close(theirs.score(problem.their_labels(ours.mode)), theirs.score(theirs.mode))


def topk(problem):
    k = problem.draw.choice([1, 2, 2, 3, 3, 7, 7, 30])
    (tags, found), (_, expected) = (side.distribution().topk(k) for side in problem.sides)
    problem.assert_logs_close(found, expected)
    tags, exists = problem.their_labels(tags), expected.isfinite()
    assert (tags[~exists] == -100).all()
    problem.assert_logs_close(problem.theirs.distribution().log_prob(tags)[exists], expected[exists])
    for row in range(tags.shape[1]):
        assert len(set(map(tuple, tags[exists[:, row], row].tolist()))) == exists[:, row].sum()


def sample(problem):
    ours, theirs = (side.distribution() for side in problem.without_infeasible_rows().sides)
    count = problem.draw.choice([0, 1, *[ENOUGH_SAMPLES] * 6] if problem.ours.mask.numel() < 50_000 else [1, 20])
    samples = problem.their_labels(ours.sample((count,)))
    assert theirs.score(samples).isfinite().all()
    expected = theirs.label_marginals()[problem.theirs.mask].clamp(0, 1)
    counts = torch.nn.functional.one_hot(samples[:, problem.theirs.mask], expected.shape[1]).sum(0)
    # By Bernstein's inequality, a right sampler passes this bound less than once in 1e10 counts.
    assert ((counts - count * expected).abs() <= 7 * (count * expected * (1 - expected)).sqrt() + 16).all()


QUERIES = {
    loss: [routes.LABEL_SUMS],
    marginals: [routes.PATTERN_SUMS],
    second_derivative: [routes.CURVATURE],
    log_marginals: [routes.LABEL_MAXIMA],
    span_log_probs: [routes.SPANS],
    decode: [routes.DECODE],
    topk: [routes.RANK],
    sample: [routes.SAMPLE],
}
"""Each query, with the tasks whose routes it must take all of."""
CASES_IN_GRID = len(GRID) * len(QUERIES)
LIMITS = [
    (launch, "_TAPE_BYTES", 1, 0.15),
    (launch, "_segment_steps", lambda tables, route, time: 3, 0.3),
    (span_passes, "_MOST_ELEMENTS", 1, 0.1),
    (tabulate, "_MOST_CACHED", 1, 0.3),
    (tabulate, "_RING", 3, 0.3),
]
"""Each limit, with a value that small problems pass, and the share of the cases that use that."""


def run_case(number, taken):
    """Run one case. ``taken`` counts the jobs by task, route, and whether they had a block, checkpoints, a helper."""
    draw = random.Random(number)
    torch.manual_seed(number)
    cell, query = divmod(number % CASES_IN_GRID, len(QUERIES))
    query, run = list(QUERIES)[query], launch.Launch.run
    problem = Problem(draw, *GRID[cell], in_duals=query in (second_derivative, log_marginals))

    def counted_run(self, *arguments):
        outcome, job = run(self, *arguments), self.job
        lengths = self.inputs.array("lengths")[outcome.results["value"].isfinite().numpy()]
        # A job that had next to nothing to do shows nothing about its route.
        if (lengths > 1).any() and getattr(job, "num_samples", ENOUGH_SAMPLES) >= ENOUGH_SAMPLES:
            has_checkpoints = bool((lengths > job.segment).any())
            taken[self.order.task, job.route, job.tables.num_sources > 0, has_checkpoints, job.has_helper] += 1
        return outcome

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(launch.Launch, "run", counted_run))
        # Real inputs pass these limits only when they are large, so some cases lower them.
        for module, limit, lowered, share in LIMITS:
            if draw.random() < share:
                stack.enter_context(mock.patch.object(module, limit, lowered))
        if draw.random() < 0.3 or GRID[cell][0] is helped_block:
            stack.enter_context(mock.patch.object(launch, "_THREAD_WORK", 1))
            stack.enter_context(mock.patch.object(launch.torch, "get_num_threads", lambda: 3))
        stack.enter_context(checked())
        try:
            query(problem)
        except Exception as error:
            raise AssertionError(f"case {number} of tests/backends/compiled/checked_sweep.py has failed") from error


def routes_not_taken(taken, tasks):
    return sorted({found for found in routes.all_routes() if found[0] in tasks} - {key[:3] for key in taken})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int, default=5000)
    options, taken, failures = parser.parse_args(), Counter(), 0
    for number in range(options.first, options.first + options.cases):
        try:
            run_case(number, taken)
            if number % 5 == 0:
                run_token_case(number, Counter())
        except AssertionError as error:
            failures += 1
            print(f"{error}: {error.__cause__!r}", flush=True)
    missed = routes_not_taken(taken, routes.JOBS)
    print(f"{options.cases:,} cases ran {taken.total():,} jobs; {failures} failed")
    print(f"{len(missed)} of {len(routes.all_routes())} routes were not taken")
    raise SystemExit(bool(failures or (missed and options.cases >= CASES_IN_GRID)))


if __name__ == "__main__":
    main()
