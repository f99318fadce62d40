"""A layer for other patterns that keeps the weights which both share."""

import math

import pytest
import torch

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, constraints


def trained(patterns, **options):
    crf = PatternCRF(patterns, **options)
    torch.nn.init.normal_(crf.weight)
    return crf


def test_weights_go_by_name_and_the_rest_start_at_zero():
    old = trained(PatternSet("abc", ["ab", "bca", (START, "b"), ("b", END), Regex("a+b"), Regex("b+a")]))
    old.weight.data[old.patterns.index("ab")] = -math.inf
    new = old.with_patterns(PatternSet("dba", [Regex("b+a"), ("b", END), "ba", "ab", (START, "a"), Regex("a+ b")]))
    known = dict(zip(old.patterns, old.weight.tolist(), strict=True))
    assert new.weight.tolist() == [known.get(pattern, 0) for pattern in new.patterns]
    assert new.weight.count_nonzero() == 5


def test_more_labels_in_another_order_leave_the_old_distribution_as_it_was():
    old, emissions = trained(PatternSet.linear_chain("abc")), torch.randn(2, 6, 3)
    new = old.with_patterns(PatternSet.linear_chain("cxab"))
    moved = torch.cat([emissions, torch.full((2, 6, 1), -math.inf)], 2)[..., [2, 3, 0, 1]]
    torch.testing.assert_close(new.marginals(moved)[..., [2, 3, 0]], old.marginals(emissions))


def test_it_is_a_copy_with_the_same_settings():
    old, patterns = trained(PatternSet("ab"), dtype=torch.bfloat16, backend="torch").eval(), PatternSet.ngrams("ab", 2)
    new = old.with_patterns(patterns)
    assert (new.weight.dtype, new.backend, new.training, new.weight.is_leaf) == (torch.bfloat16, "torch", False, True)
    assert new.weight.requires_grad and not old.requires_grad_(False).with_patterns(patterns).weight.requires_grad
    old.with_patterns(old.patterns).reset_parameters()
    assert old.weight.all()
    assert old.to("meta").with_patterns(patterns).weight.is_meta
    assert PatternCRF(patterns, learn_weights=False).with_patterns(PatternSet("b")).weight is None


def test_rules_stay_with_the_same_labels_unless_others_are_given():
    old, patterns = trained(PatternSet("ab"), forbidden=["aa"], grammar="a.*"), PatternSet.ngrams("ba", 2)
    for given, rules in [
        ({}, (old.forbidden, old.grammar)),
        ({"forbidden": ["bb"]}, ((("b", "b"),), old.grammar)),
        ({"grammar": ()}, (old.forbidden, ())),
    ]:
        new = old.with_patterns(patterns, **given)
        assert (new.forbidden, new.grammar) == rules


def test_rules_must_be_given_again_for_other_labels():
    labels = ["O", "B-PER", "I-PER"]
    old = trained(PatternSet(labels), forbidden=constraints.tagging_scheme(labels), grammar="O.*")
    more = PatternSet([*labels, "B-LOC", "I-LOC"])
    forbidden = constraints.tagging_scheme(more.labels)
    with pytest.raises(ValueError, match=r"pass forbidden= for the new labels, or forbidden=\(\)"):
        old.with_patterns(more)
    with pytest.raises(ValueError, match="pass grammar="):
        old.with_patterns(more, forbidden=forbidden)
    assert ("O", "I-LOC") in old.with_patterns(more, forbidden=forbidden, grammar=old.grammar).forbidden
    with pytest.raises(TypeError, match="must be a PatternSet"):
        old.with_patterns(labels)


def test_a_chain_too_large_to_list():
    old = trained(PatternSet.linear_chain(1500))
    table = old.with_patterns(PatternSet.linear_chain(1501)).weight.view(1504, 1501)
    assert torch.equal(table[[*range(1501), 1502, 1503], :1500].flatten(), old.weight)
    assert not table[1501].any() and not table[:, 1500].any()
