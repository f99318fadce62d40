"""What a layer with rules promises beside its sums: errors, limits, graphs and stored forms."""

import copy
import io
import json
import math
import pickle
import re

import pytest
import torch
from oracle import dense_forward_backward
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import END, START, Acceptor, PatternCRF, PatternSet, Regex, algorithms, constraints
from torch_patterncrf._circuit import words_and_rules as product
from torch_patterncrf._circuit.rules import machine
from torch_patterncrf.diagnostics import automaton_size, find_fault

both_backends = pytest.mark.parametrize("backend", ["numba", "torch"])
LABELS = PatternSet("HEC")
ROLES = {
    "scored": lambda text: PatternCRF(PatternSet("HEC", [Regex(text)])),
    "forbidden": lambda text: PatternCRF(LABELS, forbidden=[Regex(text)]),
    "grammar": lambda text: PatternCRF(LABELS, grammar=text),
}
NO_SIGNAL_LATER = Acceptor([(0, "S", 0), *((state, label, "in") for state in (0, "in") for label in "ioH")], 0, ["in"])
GOLD = torch.tensor([[0, 0, 1, 3, 3, 3, 2], [2, 3, 3, 1, 1, -100, -100]])


def membrane(**options):
    patterns = PatternSet("SioH", ["HH", Regex("[^H]H{2,3}[^H]"), Regex("iH+o"), Regex("o+$")])
    grammar = ["(S{2,})? [io]+ (H{2,} [io]+)*", NO_SIGNAL_LATER]
    crf = PatternCRF(patterns, forbidden=[Regex("iH+i|oH+o"), "io"], grammar=grammar, **options)
    torch.nn.init.normal_(crf.weight)
    return crf


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("text", "position", "problem"),
    [
        ("HE(C", 2, "never closed"),
        ("H**", 2, "must follow"),
        ("H{2", 1, "expected {m}"),
        (r"(H)\1", 3, "back-references"),
        ("H(?=E)", 1, "look-around"),
        ("E(?<!H)C", 1, "look-around"),
        ("H [EX]", 4, "unknown label 'X'"),
        ("HE <B-.*>", 3, "<B-.*> matches no label"),
    ],
)
def test_a_faulty_expression_is_pointed_at(role, text, position, problem):
    with pytest.raises(ValueError, match=re.escape(problem)) as caught:
        ROLES[role](text)
    *_, shown, caret = str(caught.value).splitlines()
    assert shown.strip() == text and caret.index("^") - shown.index(text) == position


@pytest.mark.parametrize("role", ["scored", "forbidden"])
@pytest.mark.parametrize("text", ["", "H*", "HE|", "^", "H?$", "^$"])
def test_matching_the_empty_stretch_is_refused(role, text):
    with pytest.raises(ValueError, match=f"the {role} .* matches the empty stretch"):
        ROLES[role](text)


@pytest.mark.parametrize("grammar", ["", "H^E", "[^HEC]+", ["H+", "E+"], Acceptor([(0, "H", 1)], 0, [2])])
def test_a_grammar_that_accepts_nothing_is_refused(grammar):
    with pytest.raises(ValueError, match=r"accepts? no row"):
        PatternCRF(LABELS, grammar=grammar)


@both_backends
@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ([-100, 0, 2, 0, 1], "row 1 break the grammar at position 2: expected 'H', got 'C'"),
        ([1, 0, 0, 0, 2], "row 1 break the grammar at position 4: expected 'H', 'E', got 'C'"),
        ([1, 1, 0, -100, -100], "row 1 break the grammar: they end after position 2, where 'H' must follow"),
    ],
)
def test_gold_tags_that_break_the_grammar(backend, tags, message):
    crf = PatternCRF(PatternSet.linear_chain("HEC"), grammar="C? (H{2,} | E)+", backend=backend)
    with pytest.raises(ValueError, match=message):
        crf(torch.zeros(2, 5, 3), torch.tensor([[1] * 5, tags]))


@both_backends
def test_a_length_that_the_grammar_cannot_fill_and_an_empty_row(backend):
    crf = PatternCRF(PatternSet.linear_chain("HEC"), grammar="(H[EC])+", backend=backend)
    potentials, mask = torch.zeros(3, 4, 3, requires_grad=True), torch.arange(4) < torch.tensor([[4], [3], [0]])
    log_z = crf.log_partition(potentials, mask)
    assert_close(log_z, torch.tensor([math.log(4), -math.inf, 0]))
    gradient = torch.autograd.grad(log_z.sum(), potentials)[0]
    assert gradient.isfinite().all() and not gradient[1:].any()
    for pick in crf.decode, crf.sample, lambda *inputs: crf.decode(*inputs, method="posterior"):
        with pytest.raises(ValueError, match="row 1: it has no feasible labelling"):
            pick(potentials, mask)
        assert (pick(potentials[2:], mask[2:]) == -100).all()
        assert not pick(potentials[:0]).numel() and not pick(potentials[:, :0]).numel()


@both_backends
def test_rules_that_leave_no_row_between_them(backend):
    crf = PatternCRF(LABELS, grammar="H+", forbidden=["H"], backend=backend)
    assert crf.log_partition(torch.zeros(1, 2, 3)).item() == -math.inf
    assert find_fault(crf, "HH")[:2] == (0, ())


@pytest.mark.parametrize(
    ("role", "text"), [("scored", "H.{40}E"), *((role, "H{1000000000}") for role in ROLES)], ids=lambda value: value
)
def test_an_automaton_past_the_limit_names_its_expression(role, text, monkeypatch):
    monkeypatch.setattr(machine, "MAX_STATES", 2000)
    with pytest.raises(ValueError, match=re.escape(f"{text}') is too large: the limit is")):
        ROLES[role](text)


def test_deep_nesting_and_large_products_are_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"nested too deep: the limit is 100(?s:.*)\(\(\(\("):
        ROLES["grammar"]("(" * 10_000 + "H" + ")" * 10_000)
    with pytest.raises(ValueError, match=r"too large.* no grammar"):
        PatternCRF(PatternSet.linear_chain(6000), grammar="<0>.*")
    monkeypatch.setattr(product, "MAX_STATES", 500)
    with pytest.raises(ValueError, match=r"Regex\('\.\{1,77\}'\) together with 39 patterns is too large"):
        PatternCRF(PatternSet.ngrams("HEC", 3), grammar=".{1,77}")


def test_the_limit_on_work_holds_for_all_scored_expressions_together(monkeypatch):
    spent, spend = {}, machine.Budget.spend
    monkeypatch.setattr(machine, "MAX_WORK", 50_000)

    def counted(budget, steps):
        spent.setdefault(budget, []).append(steps)
        spend(budget, steps)

    monkeypatch.setattr(machine.Budget, "spend", counted)
    with pytest.raises(ValueError, match="too large"):
        PatternCRF(PatternSet("HEC", [Regex(f"H.{{5}}E{{{count}}}") for count in range(1, 60)]))
    # There are two attempts, with one machine for all and with one for each, however many expressions there are.
    assert len(spent) == 2 and all(sum(steps[:-1]) <= 50_000 for steps in spent.values())


def test_a_run_of_two_thousand_is_within_the_limit():
    crf = ROLES["grammar"]("E? H{2000,}")
    log_z = crf.log_partition(torch.zeros(3, 2001, 3), torch.arange(2001) < torch.tensor([[1999], [2000], [2001]]))
    assert_close(log_z, torch.tensor([-math.inf, 0, math.log(2)]))
    assert automaton_size(crf).states == 2002


@both_backends
def test_an_expression_scores_as_its_word_and_is_unread_where_that_is(backend):
    words = ["HHE", (START, "H", "E"), ("E", "C", END), (START, *"HEC", END), (START, "C"), ("H", END)]
    texts = ["HHE", "^HE", "EC$", "^HEC$", "^C", "H$"]
    literal, regular = (PatternCRF(PatternSet("HEC", given), backend=backend) for given in (words, map(Regex, texts)))
    regular.weight = torch.nn.init.normal_(literal.double().weight)
    mask = torch.tensor([[1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [1, 1, 0, 0, 0], [0, 0, 1, 0, 0]]).bool()
    potentials, tags = torch.randn(4, 5, 9).double(), torch.tensor([[0, 0, 1, 1, 2]] * 4)
    potentials[literal.marginals(potentials, mask) == 0] = math.nan
    assert potentials[0, :2, 3].isnan().all() and potentials[0, :, 6].isnan().all()
    results = []
    for crf in literal, regular:
        loss, dist = crf(potentials.requires_grad_(), tags, mask), crf.distribution(potentials, mask)
        results.append([torch.autograd.grad(value, (potentials, crf.weight)) for value in (loss, dist.entropy().sum())])
        results[-1] += [loss, dist.pattern_marginals(), dist.score(tags), dist.topk(3), dist.entropy()]
        results[-1] += [crf.decode(potentials, mask, method=method) for method in ("viterbi", "posterior")]
    assert_close(results[1], results[0])
    assert kl_divergence(*(crf.distribution(potentials, mask) for crf in (regular, literal))).abs().max() < 1e-9


def test_only_the_same_text_twice_is_a_repeat():
    with pytest.raises(ValueError, match=r"repeated pattern.*Regex\('HE'\)"):
        PatternSet("HEC", [Regex("HE"), Regex("HE")])
    patterns = PatternSet("HEC", ["HE", Regex("HE"), Regex("H E"), Regex("HE|HE"), Regex("H")])
    assert (patterns.index("HE"), patterns.index(Regex("HE")), patterns.index(Regex("H"))) == (3, 4, 7)
    marginals = PatternCRF(patterns).marginals(torch.zeros(1, 2, 8))[0, 1]
    assert_close(marginals[3:], torch.tensor([1, 1, 1, 1, 3]) / 9)


def test_a_plain_string_among_patterns_is_a_word():
    crf = PatternCRF(PatternSet("a+", ["a+"]), forbidden=["+a"])
    assert crf.patterns[2] == ("a", "+") and find_fault(crf, "aa+") is None and find_fault(crf, "a+a")


@pytest.mark.parametrize("role", ROLES)
def test_the_ring_backend_refuses_rules(role):
    crf = ROLES[role]("HE")
    with pytest.raises(ValueError, match=r"'ring'.* about words"):
        PatternCRF(crf.patterns, forbidden=crf.forbidden, grammar=crf.grammar, backend="ring")
    crf.backend = "ring"
    for query in crf.log_partition, crf.marginals, crf.decode, crf.sample:
        with pytest.raises(ValueError, match=r"'ring'.* about words"):
            query(torch.zeros(1, 2, 3))


@pytest.mark.parametrize("name", algorithms.__all__)
def test_the_papers_algorithms_refuse_rules(name):
    with pytest.raises(ValueError, match="about words"):
        getattr(algorithms, name)(PatternSet("HEC", [Regex("HE")]), torch.zeros(1, 2, 4))


@both_backends
@pytest.mark.parametrize(("dtype", "relative", "absolute"), [(torch.float32, 1e-5, 1e-4), (torch.float64, 1e-9, 1e-7)])
def test_a_long_row_against_the_textbook_chain(backend, dtype, relative, absolute):
    patterns = PatternSet("HEC", [Regex("HH[EC]")])
    crf = PatternCRF(patterns, forbidden=[Regex("E[HC]E")], grammar="(C?[HE])* C?", backend=backend, dtype=dtype)
    crf.weight.data[3] = 1.5
    potentials = (5 * torch.randn(1, 1500, 3)).to(dtype)
    words, banned = [(0,), (1,), (2,), (0, 0, 1), (0, 0, 2)], [(1, 0, 1), (1, 2, 1), (2, 2)]
    log_z, marginals, best = dense_forward_backward(words, [0, 0, 0, 1.5, 1.5], potentials[0].double(), banned)
    with torch.no_grad():
        dist = crf.distribution(potentials)
        assert dist.log_partition().item() == pytest.approx(log_z, rel=relative)
        assert dist.score(dist.mode).item() == pytest.approx(best, rel=relative)
        assert_close(dist.label_marginals()[0], torch.tensor(marginals, dtype=dtype), rtol=0, atol=absolute)
        assert find_fault(crf, crf.decode(potentials, method="posterior")[0]) is None


@both_backends
def test_scores_that_fight_the_rules_in_float32_and_half_precision(backend):
    crf = membrane(backend=backend)
    potentials = (30 * torch.randn(4, 40, 8)).clamp(-30, 30).bfloat16()
    wide = copy.deepcopy(crf).double()
    assert_close(crf.log_partition(potentials), wide.log_partition(potentials).float(), rtol=1e-5, atol=0)
    assert_close(crf.marginals(potentials), wide.marginals(potentials).float(), rtol=0, atol=1e-4)


@both_backends
def test_nan_that_an_expression_reads_spoils_its_row_alone(backend):
    crf, potentials = membrane(backend=backend), torch.randn(2, 7, 8)
    potentials[1, 3, 6] = math.nan
    assert crf(potentials, GOLD, reduction="none").isnan().tolist() == [False, True]
    for method in "viterbi", "posterior":
        with pytest.raises(ValueError, match=r"row 1: .*NaN"):
            crf.decode(potentials, method=method)


class Queries(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.crf = membrane()

    def forward(self, potentials, tags):
        crf, mask = self.crf, tags != -100
        decoded = [crf.decode(potentials, mask, method=method) for method in ("viterbi", "posterior")]
        return crf(potentials, tags), crf.marginals(potentials, mask), *decoded


def reloaded_export(model, inputs):
    sizes, file = {0: torch.export.Dim("batch"), 1: torch.export.Dim("time")}, io.BytesIO()
    torch.export.save(torch.export.export(model, inputs, dynamic_shapes=(sizes, sizes)), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def compiled(model, inputs):
    torch.compiler.reset()
    return torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")


@pytest.mark.parametrize("trace", [compiled, reloaded_export])
def test_graphs_keep_the_rules(trace):
    model = Queries()
    graph = trace(model, (torch.randn(2, 7, 8), GOLD))
    potentials, tags = (
        torch.randn(3, 9, 8, requires_grad=True),
        torch.cat([GOLD[[0, 1, 0], :1]] * 2 + [GOLD[[0, 1, 0]]], 1),
    )
    results = graph(potentials, tags), model(potentials, tags)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result[0], potentials) for result in results))
    with pytest.raises(ValueError, match="row 0 break the grammar"):
        graph(potentials, torch.full_like(tags, 3))


def through_json(crf):
    rebuilt = PatternCRF.from_dict(json.loads(json.dumps(crf.to_dict())))
    rebuilt.load_state_dict(crf.state_dict())
    return rebuilt


@pytest.mark.parametrize("store", [copy.deepcopy, lambda crf: pickle.loads(pickle.dumps(crf)), through_json])
def test_stored_layers_keep_the_rules(store):
    crf, potentials = membrane(), torch.randn(2, 7, 8)
    again = store(crf)
    assert (again.patterns, again.forbidden, again.grammar) == (crf.patterns, crf.forbidden, crf.grammar)
    assert_close(again(potentials, GOLD), crf(potentials, GOLD), rtol=0, atol=0)


def test_the_stored_form_of_rules():
    stored = {
        "version": 1,
        "patterns": {"version": 2, "labels": ["H", "E"], "patterns": [[0, -2], {"regex": "H+E"}]},
        "forbidden": [{"regex": "E{3}"}],
        "grammar": [{"regex": ".*E"}, {"acceptor": {"arcs": [[0, "H", 0], [0, "E", 0]], "start": 0, "final": [0]}}],
        "learn_weights": True,
    }
    crf = PatternCRF.from_dict(stored)
    assert crf.to_dict() == stored and crf.patterns[2:] == [("H", END), Regex("H+E")]
    assert crf.log_partition(torch.zeros(1, 3, 2)).exp().item() == pytest.approx(3)


def test_weights_load_under_other_rules_but_not_into_other_expressions():
    crf = membrane()
    free = PatternCRF(crf.patterns, forbidden=constraints.run_length("SioH", "H", at_least=3))
    free.load_state_dict(crf.state_dict())
    assert torch.equal(free.weight, crf.weight)
    with pytest.raises(RuntimeError, match="other patterns"):
        PatternCRF(PatternSet("SioH", [*crf.patterns[:-1], Regex("i+$")])).load_state_dict(crf.state_dict())
