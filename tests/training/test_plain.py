"""Patterns and rules as plain data."""

import json

import pytest
import torch
import yaml
from patterncrf_training import InputError, SequenceLabeller
from patterncrf_training.plain import plain

from torch_patterncrf import END, START, Acceptor, PatternCRF, PatternSet, Regex, constraints


def layer(text):
    return SequenceLabeller(torch.nn.Identity(), 1, **yaml.safe_load(text)).crf


@pytest.mark.parametrize(
    ("longer", "expected"),
    [
        ("[]", PatternSet("ab")),
        ("[{ngrams: 3}]", PatternSet.ngrams("ab", 3)),
        ("[{linear_chain: }, {ngrams: 2}, [a, b]]", PatternSet.linear_chain("ab")),
        ("[[{anchor: START}, a], [b, {anchor: END}], aab]", PatternSet("ab", [(START, "a"), ("b", END), "aab"])),
        ("[{regex: '[ab]'}]", PatternSet("ab", [Regex("[ab]")])),
        (
            "[{run_length_bins: {label: a, edges: [2, 4]}}]",
            PatternSet("ab", constraints.run_length_bins("ab", "a", [2, 4])),
        ),
    ],
)
def test_patterns_from_yaml(longer, expected):
    assert layer(f"patterns: {{labels: [a, b], longer: {longer}}}").patterns == expected


def test_rules_from_yaml():
    labels = ["O", "B", "I"]
    found = layer("""
        patterns: {labels: [O, B, I]}
        forbidden: [{tagging_scheme: BIO}, {max_run_length: {label: I, length: 2}}, [B, B], {regex: "O{4}"}]
        grammar: [".+", {regex: "O.*"}]
    """)
    forbidden = [(START, "I"), ("O", "I"), "III", "BB", Regex("O{4}")]
    assert found.to_dict() == PatternCRF(PatternSet(labels), forbidden=forbidden, grammar=[".+", "O.*"]).to_dict()


def test_what_is_made_plain_reads_back():
    given = {
        "patterns": PatternSet(["<START>", "b"], [(START, "<START>"), Regex("b+")]),
        "forbidden": [("b", END), ("<START>", "b"), Regex("b{3}")],
        "grammar": [Regex(".+"), Acceptor([(0, "b", 0), (0, "<START>", 0)], 0, [0])],
    }
    assert layer(json.dumps(plain(given))).to_dict() == PatternCRF(**given).to_dict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("patterns: {}", "takes the key 'labels'"),
        ("patterns: {labels: [a, b], ngrams: 2}", "optionally 'longer'"),
        ("patterns: {labels: [yes, no]}", "quote such names"),
        ("patterns: {labels: [a, b], longer: ab}", "takes a list"),
        ("patterns: {labels: [a, b], longer: [{ngram: 2}]}", "one of the keys regex"),
        ("patterns: {labels: [a, b], longer: [{ngrams: {length: 2}}]}", "'length'"),
        ("patterns: {labels: [a, b], longer: [[{anchor: BEGIN}, a]]}", "anchor: START"),
        ("{patterns: {labels: [a, b]}, forbidden: [{regex: '(a'}]}", r"\(a"),
    ],
)
def test_a_fault_is_named(text, message):
    with pytest.raises(InputError, match=message):
        layer(text)
