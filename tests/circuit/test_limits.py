"""What is too large is refused before the work is done, with advice that fits, and nothing else is refused."""

import gc
import itertools
import pickle
import re
from unittest import mock

import pytest
import torch

from torch_patterncrf import Acceptor, PatternCRF, PatternSet, Regex, constraints, diagnostics
from torch_patterncrf._circuit import words_and_rules
from torch_patterncrf._circuit.rules import bounds, build, machine, rule_machine
from torch_patterncrf._circuit.text import frames
from torch_patterncrf._language import Alphabet, tree_of
from torch_patterncrf.ctc import TextCRF

VOCABULARY = ["", *map(chr, range(33, 233))]


def bins(num_labels, longest):
    edges = range(1, longest + 1)
    return [one for label in range(num_labels) for one in constraints.run_length_bins(num_labels, label, edges)]


def scored(labels, *texts):
    return PatternCRF(PatternSet(labels, map(Regex, texts)))


@pytest.fixture
def budgets(monkeypatch):
    """Every budget that is made."""
    made, init = [], machine.Budget.__init__
    monkeypatch.setattr(machine.Budget, "__init__", lambda budget: (init(budget), made.append(budget))[0])
    return made


def test_the_work_for_each_length_grows_only_with_the_labels(budgets):
    assert len(rule_machine(Alphabet(48), dict(enumerate(bins(48, 10))), [], []).target) == 1 + 48 * 10
    # A hundred lengths are ten times this, and must be well within the limit.
    assert 10 * max(budget.spent for budget in budgets) < machine.MAX_WORK // 3


@pytest.mark.parametrize("edges", [[1, 2, 3], [2, 4]])
def test_the_bins_of_all_labels_score_what_re_finds(edges):
    expressions = [one for label in "abc" for one in constraints.run_length_bins("abc", label, edges)]
    expressions += [Regex("ab"), Regex("b$|cb"), Regex("[^a]b$")]  # These share matches with the bins and their ends.
    crf = PatternCRF(PatternSet("abc", expressions), dtype=torch.float64)
    weights = crf.weight.data[3:].normal_().tolist()
    tags = list(itertools.product(range(3), repeat=5))
    expected = [
        sum(
            weight
            for regex, weight in zip(expressions, weights, strict=True)
            for left in range(5)
            if re.search(f"(?:{regex.text.replace(' ', '')})(?=.{{{left}}}$)", "".join("abc"[tag] for tag in row))
        )
        for row in tags
    ]
    scores = crf.distribution(torch.zeros(1, 5, 3).double()).score(torch.tensor(tags)[:, None])
    assert scores[:, 0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: PatternCRF(PatternSet(300, bins(300, 90))), "wider bins"),
        (lambda: scored("HE", "HE", "H{300000}"), "smaller counts"),
        (lambda: PatternCRF(PatternSet("HE"), forbidden=[Regex("H.{300000}")]), "smaller counts"),
        (lambda: PatternCRF(PatternSet("HE"), grammar="((H{1,1000}){1,1000}){1,1000}"), "smaller counts"),
        (lambda: TextCRF(VOCABULARY, grammar="a{300000}"), "smaller counts"),
    ],
)
def test_what_is_plainly_too_large_is_refused_before_its_automaton_is_begun(make, advice, monkeypatch):
    def add(nfa, *arguments):
        assert len(nfa.reads) < 100
        return original(nfa, *arguments)

    original = build.Nfa.add
    monkeypatch.setattr(build.Nfa, "add", add)
    with pytest.raises(ValueError, match=f"too large.*{advice}"):
        make()
    assert gc.isenabled()


def test_a_list_of_words_is_refused_for_its_prefixes_before_any_work(budgets, monkeypatch):
    words = ["".join(word) for word in itertools.product("abc", repeat=4)]  # They have 39 proper prefixes.
    monkeypatch.setattr(machine, "MAX_STATES", 40)
    TextCRF(["", *"abc"], patterns=words)
    bounds.check_beginnings(tree_of(Regex(word)) for word in words)
    monkeypatch.setattr(machine, "MAX_STATES", 38)
    with pytest.raises(machine.TooLargeError):
        bounds.check_beginnings(tree_of(Regex(word)) for word in words)
    with pytest.raises(ValueError, match="the limit is 38 states"):
        TextCRF(["", *"abcd"], patterns=words)
    assert budgets[-1].spent == 0


def test_a_long_forbidden_expression_that_can_never_match_is_kept(monkeypatch):
    monkeypatch.setattr(machine, "MAX_STATES", 100)
    assert PatternCRF(PatternSet("HE"), forbidden=[Regex("[^HE]H{200}")]).decode(torch.zeros(1, 2, 2)).shape == (1, 2)


@pytest.mark.parametrize(("num_labels", "longest"), [(2, 100), (3, 50), (10, 20)])
def test_the_bound_on_bins_is_close_to_their_work(num_labels, longest, budgets, monkeypatch):
    alphabet, expressions = Alphabet(num_labels), bins(num_labels, longest)
    rule_machine(alphabet, dict(enumerate(expressions)), [], [])
    work = max(budget.spent for budget in budgets)
    monkeypatch.setattr(machine, "MAX_WORK", work * 11 // 10)
    bounds.foresee_bins(alphabet, expressions, machine.Budget())
    monkeypatch.setattr(machine, "MAX_WORK", work * 8 // 10)
    with pytest.raises(machine.TooLargeError):
        bounds.foresee_bins(alphabet, expressions, machine.Budget())


LATE_H = Acceptor(
    [(0, "H", 0), (0, "E", 0), (0, "H", 1), *((n, a, n + 1) for n in range(1, 12) for a in "HE")], 0, [12]
)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: scored("HEC", "H.{12}E"), "A gap of fixed length"),
        (lambda: scored("HEC", "H............E"), "A gap of fixed length"),
        (lambda: scored("HEC", "H{1,400}E$", "EH{400}"), "A repeat with a count"),
        (lambda: scored("abcdefghij", *(f"{a}.*{a}" for a in "abcdefghij")), "The states of rules .* multiply"),
        (lambda: PatternCRF(PatternSet("HE"), grammar="HE" * 200), "Use shorter expressions"),
        (lambda: PatternCRF(PatternSet("HE"), grammar=LATE_H), "A row can be in too many sets"),
        (
            lambda: PatternCRF(PatternSet("HE"), grammar=Acceptor([(n, "H", n + 1) for n in range(400)], 0, [400])),
            "Use fewer states and arcs",
        ),
    ],
)
def test_the_advice_fits_the_rule(make, advice, monkeypatch):
    monkeypatch.setattr(machine, "MAX_STATES", 300)
    with pytest.raises(ValueError, match=rf"the limit is 300 states\. {advice}"):
        make()


def test_a_count_over_a_large_vocabulary_is_refused_before_its_circuit_is_built():
    with pytest.raises(ValueError, match=r"6,000,000 arcs and gates.*write \[A-Z0-9\]\{8\}"):
        TextCRF(["", *map(chr, range(33, 6645))], grammar=".{3,70}")


def test_the_limit_on_a_step_is_close_to_the_circuits_size(monkeypatch):
    def make():
        return TextCRF(VOCABULARY, grammar=".{3,21}").crf

    size = diagnostics.automaton_size(make())
    for share, fits in (1.3, True), (0.7, False):
        gc.collect()  # Equal layers share an automaton for as long as one of them lives.
        monkeypatch.setattr(frames, "MAX_ITEMS", int(share * (size.arcs + size.gates)))
        if fits:
            make()
        else:
            with pytest.raises(ValueError, match="arcs and gates in one step"):
                make()


def test_a_sample_of_many_words_refuses_only_a_product_that_is_too_large(monkeypatch):
    def make():
        return PatternCRF(PatternSet.ngrams("abc", 5), grammar=".{1,33}")

    states = diagnostics.automaton_size(make()).states
    gc.collect()
    monkeypatch.setattr(words_and_rules, "_SAMPLED_SYMBOLS", 300)
    monkeypatch.setattr(words_and_rules, "MAX_STATES", states)
    make()
    gc.collect()
    monkeypatch.setattr(words_and_rules, "MAX_STATES", states // 4)
    monkeypatch.setattr(words_and_rules, "_seeds", spy := mock.Mock(wraps=words_and_rules._seeds))
    with pytest.raises(ValueError, match="together with 363 patterns is too large"):
        make()
    assert spy.call_count == 1 and spy.call_args.args[0].num_states < 121  # All the words have 121 states.


def test_a_stored_reader_opens_though_a_new_one_of_its_size_is_refused(monkeypatch):
    reader, logits = TextCRF(VOCABULARY, grammar=".{2,5}"), torch.randn(1, 6, len(VOCABULARY))
    described, pickled, expected = reader.to_dict(), pickle.dumps(reader), reader.decode(logits)
    del reader
    gc.collect()
    monkeypatch.setattr(frames, "MAX_ITEMS", 1)
    assert pickle.loads(pickled).decode(logits) == TextCRF.from_dict(described).decode(logits) == expected
    with pytest.raises(ValueError, match="arcs and gates"):
        TextCRF(VOCABULARY, grammar=".{2,5}")


def test_a_long_list_of_words_gets_no_advice_about_bins(monkeypatch):
    monkeypatch.setattr(machine, "MAX_STATES", 30)
    with pytest.raises(ValueError, match="Use fewer expressions, or shorter ones"):
        TextCRF(["", *"0123456789"], patterns=[f"{number}" for number in range(1000, 9000, 37)])


def test_one_run_among_many_other_rules_gets_no_advice_about_bins(monkeypatch):
    monkeypatch.setattr(machine, "MAX_STATES", 30)
    others = [Regex(" ".join(f"{number}") + "+") for number in range(1000, 9000, 37)]
    with pytest.raises(ValueError, match="Use fewer expressions, or shorter ones"):
        PatternCRF(PatternSet(10), forbidden=[*others, *constraints.run_length(10, 0, at_least=3)])
