"""The paper's sets and its counting results, against their definitions written out on tuples."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
from cases import Case, assert_frequencies, random_patterns
from hypothesis import example, given
from hypothesis import strategies as st

from torch_patterncrf import PatternSet, algorithms, semirings
from torch_patterncrf._circuit import tree_rounds
from torch_patterncrf._models import label_model
from torch_patterncrf._runtime.derived import on_device
from torch_patterncrf.algorithms._parts.additions import SumBuilder, evaluate
from torch_patterncrf.algorithms._parts.intervals import DoublingTable, RangeMaxima
from torch_patterncrf.algorithms._parts.overlaps import enclosures, exposed_overlaps, overlaps
from torch_patterncrf.algorithms._parts.plain import plain_words
from torch_patterncrf.algorithms._parts.trees import proper_prefixes
from torch_patterncrf.algorithms._sampling import delta_lists, delta_spans, in_delta
from torch_patterncrf.algorithms._sparse import special_words

FIGURE_1 = PatternSet(2, [(1, 0, 0, 0), (1, 0, 1, 0)])


@st.composite
def plain_sets(draw, max_length=6):
    num_labels = draw(st.sampled_from([2, 3, 1]))
    word = st.lists(st.integers(0, num_labels - 1), min_size=2, max_size=max_length).map(tuple)
    words = draw(st.lists(word, max_size=10))
    if full := draw(st.sampled_from([0, 0, 2, 3])):
        words += list(itertools.product(range(num_labels), repeat=full))[draw(st.integers(0, 2)) :]
    return PatternSet(num_labels, dict.fromkeys(words))


def spelling(trie, node):
    return (*spelling(trie, trie.parent[node]), int(trie.symbol[node])) if node else ()


def tables(patterns):
    model = label_model(patterns)
    return model, model.table(plain_words).trie


def prefixes(patterns):
    return {word[:stop] for word in patterns for stop in range(len(word) + 1)}


def suffixes(patterns):
    return {word[start:] for word in patterns for start in range(len(word) + 1)}


def subtree(word, among):
    return {other for other in among if other[max(0, len(other) - len(word)) :] == word}


def children(word, among):
    below = subtree(word, among) - {word}
    return {other for other in below if not any(other[start:] in below for start in range(1, len(other)))}


def test_figure_1_has_eight_prefixes_in_this_tree():
    _, automaton = tables(FIGURE_1)

    def spelled(node):
        return "".join(map(str, spelling(automaton, node)))

    edges = {spelled(node): spelled(automaton.link[node]) for node in range(1, len(automaton))}
    assert edges == {"0": "", "1": "", "10": "0", "100": "0", "101": "1", "1000": "0", "1010": "10"}


def test_every_algorithm_on_figure_1():
    case = Case(2, FIGURE_1[2:], torch.rand(1, 8, 4, dtype=torch.float64) * 2)
    (row,), arguments = case.rows(), (FIGURE_1, case.potentials)
    assert algorithms.ring_log_partition(*arguments).item() == pytest.approx(row.log_z, rel=1e-12)
    np.testing.assert_allclose(algorithms.explicit_marginals(*arguments)[0], row.marginals(), 0, 1e-12)
    for method in ("direct", "alias"):
        assert_frequencies(row, algorithms.ring_sample(*arguments, num_samples=20_000, method=method)[:, 0])
    for method in ("dense", "sparse"):
        for semiring, expected in [(semirings.LOG, row.log_z), (semirings.MAX, row.best), (semirings.COUNT, 256)]:
            total = algorithms.semiring_sum(*arguments, semiring=semiring, method=method)
            assert total.item() == pytest.approx(expected, rel=1e-12)
    for fft in (False, True):
        tags, _ = algorithms.nonnegative_map(*arguments, fft=fft)
        assert row.scores[row.labels_of(tags[0])] == row.best


@given(patterns=plain_sets())
@example(patterns=FIGURE_1)
def test_the_sets_delta_and_their_total_size(patterns):
    model, automaton = tables(patterns)
    spans = on_device(model, delta_spans, torch.zeros(()))
    deltas, listed = model.table(delta_lists)
    every, total = prefixes(patterns), 0
    for node in range(1, len(automaton)):
        alpha = spelling(automaton, node)
        delta = subtree(alpha[:-1], every).difference(*(subtree(beta[:-1], every) for beta in children(alpha, every)))
        assert (
            set(map(partial(spelling, automaton), spans.node_at[in_delta(spans, torch.tensor(node))].tolist())) == delta
        )
        assert sorted(map(partial(spelling, automaton), listed[deltas.owner == node])) == sorted(delta)
        total += deltas.size[node]
    assert total == len(every) * patterns.num_labels


@given(patterns=plain_sets())
@example(patterns=FIGURE_1)
@example(patterns=random_patterns(4, 40, (4, 7)))
def test_the_special_words_and_their_bound(patterns):
    _, automaton = tables(patterns)
    tree, every = proper_prefixes(automaton), prefixes(patterns)
    extended = {(*word[:-1], label) for word in every - {()} for label in range(patterns.num_labels)}
    forks = {a for a in extended if sum(bool(subtree(b, every)) for b in children(a, extended)) >= 2}
    found = [()] + [
        (*spelling(automaton, tree.nodes[special.member]), automaton.symbol[special.node])
        for special in special_words(automaton, tree)
    ]
    assert sorted(found) == sorted(every | forks)
    assert len(found) <= 2 * len(every) - 1


@given(patterns=plain_sets(max_length=8))
@example(patterns=FIGURE_1)
def test_the_sets_i_and_phi_and_the_bound_on_phi(patterns):
    model, automaton = tables(patterns)
    tree = model.table(overlaps).tree
    members = list(map(partial(spelling, automaton), tree.nodes))
    both = prefixes(patterns) & suffixes(patterns)
    assert set(members) == both
    found = [(members[alpha], members[beta], later) for alpha, beta, later in enclosures(automaton, tree)]
    for beta in both:
        inside = {(i, j) for i, j in itertools.combinations(range(len(beta) + 1), 2) if beta[i:j] in both}
        expected = [
            (beta[i:j], beta, len(beta) - j)
            for i, j in inside
            if [(k, m) for k, m in inside if k < i and j < m] == [(0, len(beta))]
        ]
        assert sorted(pair for pair in found if pair[1] == beta) == sorted(expected)
        assert len(expected) <= 2 * len(beta)


@given(patterns=plain_sets(max_length=4))
@example(patterns=FIGURE_1)
@example(patterns=PatternSet.ngrams(2, 4))
def test_i_infinity(patterns):
    model, automaton = tables(patterns)
    words, expected = set(patterns), {()}
    contexts = list(itertools.product(range(patterns.num_labels), repeat=3))
    for beta in (prefixes(patterns) & suffixes(patterns)) - {()}:
        for left, right in itertools.product(contexts, contexts):
            reaches = {(i, j) for i in range(4) for j in range(4) if left[3 - i :] + beta + right[:j] in words}
            if any(not j for _, j in reaches) and any(not i for i, _ in reaches) and not any(map(all, reaches)):
                expected.add(beta)
                break
    assert set(map(partial(spelling, automaton), model.table(exposed_overlaps).nodes)) == expected


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 9, 16, 17, 33, 130])
@pytest.mark.parametrize(("table", "add"), [(DoublingTable, torch.add), (RangeMaxima, torch.maximum)])
def test_interval_sums_hold_each_term_of_the_interval_and_no_other(size, table, add):
    builder = SumBuilder(size)
    sums, intervals = table(builder, builder.inputs), list(itertools.combinations_with_replacement(range(size + 1), 2))
    program = builder.finish([sums.over(*interval) for interval in intervals])
    program = type(program)(
        [tuple(map(torch.tensor, level)) for level in program.levels], torch.tensor(program.outputs)
    )
    held = evaluate(program, add, torch.tensor(0), torch.eye(size, dtype=torch.int64))
    starts, stops = np.array(intervals).T[..., None]
    assert np.array_equal(held, (starts <= np.arange(size)) & (np.arange(size) < stops))


@given(
    size=st.integers(1, 300), reach=st.sampled_from([1, 2, 3, 8, 300]), leaves=st.integers(0, 300), seed=st.integers(0)
)
def test_tree_rounds_sum_subtrees_and_suffixes_in_linear_work(size, reach, leaves, seed):
    back = np.random.default_rng(seed).integers(1, reach + 1, size)
    link = np.concatenate([(np.arange(size) - back).clip(min=0), np.full(leaves, size - 1)])
    ancestors_of = np.eye(len(link), dtype=np.int64)
    for node in range(1, len(link)):
        ancestors_of[node] += ancestors_of[link[node]]
    rounds, (subtrees, paths) = tree_rounds(link), (np.eye(len(link), dtype=np.int64) for _ in range(2))
    for descendants, ancestors in rounds:
        np.add.at(subtrees, ancestors, subtrees[descendants])
    for descendants, ancestors in reversed(rounds):
        paths[descendants] += paths[ancestors]
    assert np.array_equal(paths, ancestors_of)
    assert np.array_equal(subtrees, ancestors_of.T)
    assert sum(len(descendants) for descendants, _ in rounds) < 2 * len(link)
    assert len(rounds) <= 26
