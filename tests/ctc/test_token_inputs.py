"""What a ``TokenCRF`` does with long rows, extreme scores and bad input."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternSet, Regex
from torch_patterncrf.ctc import Call, TokenCRF

on_both = pytest.mark.parametrize("backend", ["numba", "torch"])
PATTERNS = PatternSet.ngrams("ab", 3)


def test_the_contexts_are_the_proper_prefixes_of_the_words_without_anchors():
    crf = TokenCRF(
        PatternSet("cab", ["bac", "ab", (START, "c", "c"), ("b", "b", END), Regex("cb+a")]), forbidden=["aac"]
    )
    assert crf.contexts == ((), ("a",), ("b",), ("b", "a"))
    assert crf.num_columns == len(crf.weight) == 8 + 4
    assert TokenCRF(PatternSet(3)).contexts == ((),) and TokenCRF(PatternSet.linear_chain(2)).contexts == (
        (),
        (0,),
        (1,),
    )


def test_a_worked_example():
    """The frames want a, a wait after it, and b as the end of ab."""
    crf = TokenCRF(PatternSet("ab", ["ab"]))
    potentials = torch.zeros(1, 4, crf.num_columns)
    potentials[0, [0, 2, 3], [0, 4, 2]] = 50
    (call,) = crf.decode(potentials, torch.tensor([[1, 0, 1, 1]]))
    assert call == Call([0, 1], [0, 3], pytest.approx([1, 1]))


def dense_alignments(potentials, tokens):
    """The log-sum over the alignments under ``PATTERNS``, and its gradient, by the textbook's two passes in NumPy."""
    columns = {word: k for k, word in enumerate(PATTERNS)}
    contexts = {word: len(PATTERNS) + c for c, word in enumerate([(), *list(PATTERNS)[:6]])}
    text = tuple("ab"[token] for token in tokens)
    waits, emits = np.zeros((2, len(text) + 1, potentials.shape[1]))
    for n in range(len(text) + 1):
        waits[n, [contexts[text[n - size : n]] for size in range(min(n, 2) + 1)]] = 1
        emits[n, [columns[text[n - size : n]] for size in range(1, min(n, 3) + 1)]] = 1
    wait, emit = potentials @ waits.T, potentials @ emits.T
    before, after = np.full((2, len(potentials) + 1, len(text) + 1), -math.inf)
    before[0, 0] = after[-1, -1] = 0
    for t in range(len(potentials)):
        before[t + 1] = np.logaddexp(before[t] + wait[t], np.append(-math.inf, before[t, :-1] + emit[t, 1:]))
    for t in reversed(range(len(potentials))):
        after[t] = np.logaddexp(after[t + 1] + wait[t], np.append((after[t + 1] + emit[t])[1:], -math.inf))
    total = before[-1, -1]
    gradient = np.exp(before[:-1] + wait + after[1:] - total) @ waits
    return total, gradient + np.exp(before[:-1, :-1] + (emit + after[1:])[:, 1:] - total) @ emits[1:]


@on_both
@pytest.mark.parametrize("count", [150, 1400])
def test_a_long_row_keeps_its_digits_in_float32(backend, count):
    """With 1,400 tokens both backends need checkpoints. With 150 the likely paths lie far below the best sums."""
    crf = TokenCRF(PATTERNS, backend=backend)
    potentials, tokens = (3 * torch.randn(1, 2000, crf.num_columns)).requires_grad_(), torch.randint(2, (1, count))
    total = crf.log_prob(potentials, tokens) + crf.log_partition(potentials)
    expected, gradient = dense_alignments(potentials[0].detach().double().numpy(), tokens[0].tolist())
    assert total.item() == pytest.approx(expected, rel=1e-5, abs=1e-5 * crf(potentials, tokens).item())
    np.testing.assert_allclose(torch.autograd.grad(total, potentials)[0][0], gradient, rtol=0, atol=1e-4)


def loss_and_gradients(crf, potentials, tokens, mask=None):
    potentials = potentials.clone().requires_grad_()
    losses = crf(potentials, tokens, mask, reduction="none")
    return losses.detach(), *torch.autograd.grad(losses.sum(), [potentials, crf.weight])


@on_both
@pytest.mark.parametrize("columns", [3, 21])
def test_an_offset_on_all_that_a_frame_can_do_changes_nothing(backend, columns):
    crf, tokens = TokenCRF(PATTERNS, backend=backend).double(), torch.tensor([[0, 1, 1]])
    potentials = (torch.randn(1, 6, columns, dtype=torch.float64) * 16).round() / 16
    raised = potentials.clone()
    raised[..., [0, 1, 2 if columns == 3 else 14]] += 2.0**46
    assert_close(loss_and_gradients(crf, raised, tokens), loss_and_gradients(crf, potentials, tokens))


@on_both
def test_frames_that_are_filled_with_the_lowest_number_align_as_if_they_were_zero(backend):
    crf, tokens, potentials = TokenCRF(PATTERNS, backend=backend), torch.tensor([[0, 1]]), torch.zeros(1, 6, 3)
    potentials[0, :2], potentials[0, [3, 5], [0, 1]] = torch.finfo(torch.float32).min, 5
    assert crf.align(potentials, tokens)[0].frames == [3, 5]


@on_both
@pytest.mark.parametrize("low", [-1e30, torch.finfo(torch.float32).min])
def test_a_very_low_score_is_as_good_as_a_ban(backend, low):
    crf, tokens = TokenCRF(PATTERNS, backend=backend), torch.tensor([[0, 1, 1, 0]])
    potentials, banned = torch.randn(1, 12, 21), torch.zeros(1, 12, 21, dtype=torch.bool)
    banned[0, :3, [0, 1, 2]] = banned[0, 5, 14] = True
    found, expected = (loss_and_gradients(crf, potentials.masked_fill(banned, x), tokens) for x in (low, -math.inf))
    assert expected[0].isfinite().all()
    assert_close(found, expected)


@on_both
@pytest.mark.parametrize("columns", [3, 21])
def test_an_impossible_target_has_infinite_loss_and_spoils_no_other_row(backend, columns):
    crf, potentials = TokenCRF(PATTERNS, forbidden=["bb"], backend=backend), torch.randn(3, 3, columns)
    tokens = torch.tensor([[0, 1, -100, -100], [0, 0, 0, 0], [1, 1, -100, -100]])
    losses, by_frame, by_weight = loss_and_gradients(crf, potentials, tokens)
    assert losses[1:].tolist() == [math.inf] * 2 and not by_frame[1:].any()
    assert_close((losses[:1], by_frame[:1], by_weight), loss_and_gradients(crf, potentials[:1], tokens[:1]))
    assert crf(potentials, tokens) == math.inf and crf.align(potentials, tokens)[1:] == [None, None]


@on_both
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_only_a_row_that_reads_nan_is_nan(backend, bad):
    crf, potentials, tokens = TokenCRF(PATTERNS, backend=backend), torch.randn(2, 4, 21), torch.tensor([[0, 1]] * 2)
    expected = loss_and_gradients(crf, potentials, tokens)
    potentials[:, 0, 2:14] = potentials[:, 0, 15:] = potentials[:, 1, 17:] = bad  # None of these fits yet.
    assert_close(loss_and_gradients(crf, potentials, tokens), expected)
    potentials[1, 3, 13] = bad
    losses, by_frame, _ = loss_and_gradients(crf, potentials, tokens)
    assert losses[1].isnan() and by_frame[1].isnan().any()
    assert_close((losses[0], by_frame[0]), (expected[0][0], expected[1][0]))
    with pytest.raises(ValueError, match="cannot decode row 1: its potentials or the weights hold NaN"):
        crf.decode(potentials)
    with pytest.raises(ValueError, match="cannot align row 1"):
        crf.align(potentials, tokens)


@on_both
def test_a_row_without_frames_needs_a_grammar_that_accepts_no_tokens(backend):
    potentials, nothing = torch.zeros(1, 0, 3), torch.zeros(1, 0, dtype=torch.int64)
    lenient, strict = (TokenCRF(PATTERNS, grammar=grammar, backend=backend) for grammar in ("a*", "a+"))
    assert lenient.log_partition(potentials) == 0 == lenient.log_prob(potentials, nothing)
    assert lenient.decode(potentials) == lenient.align(potentials, nothing) == [Call([], [], [])]
    assert strict.log_partition(potentials) == -math.inf == strict.log_prob(potentials, nothing)
    assert strict.decode(potentials) == strict.align(potentials, nothing) == [None]


@on_both
def test_reductions_and_an_empty_batch(backend):
    crf, potentials = TokenCRF(PATTERNS, backend=backend), torch.randn(2, 5, 21)
    tokens = torch.tensor([[0, 1, 1], [1, -100, -100]], dtype=torch.int16)
    total = -crf.log_prob(potentials, tokens).sum()
    for reduction, divisor in ("sum", 1), ("mean", 2), ("token_mean", 4):
        assert_close(crf(potentials, tokens, reduction=reduction), total / divisor)
        assert crf(potentials[:0], tokens[:0], reduction=reduction) == 0
    assert crf.decode(potentials[:0], method="pattern_posterior") == crf.align(potentials[:0], tokens[:0]) == []


def test_inputs_need_not_be_contiguous_and_are_not_changed():
    crf, potentials, tokens = TokenCRF(PATTERNS), torch.randn(21, 5, 2).permute(2, 1, 0), torch.randint(2, (3, 2)).T
    copies = potentials.contiguous(), tokens.contiguous()
    assert_close(loss_and_gradients(crf, potentials, tokens), loss_and_gradients(crf, *copies))
    assert crf.decode(potentials, method="pattern_posterior") == crf.decode(copies[0], method="pattern_posterior")
    assert_close((potentials, tokens), copies, rtol=0, atol=0)


@on_both
def test_a_loss_that_is_too_large_for_its_dtype_is_infinite_and_has_no_gradient(backend):
    crf, potentials, tokens = TokenCRF(PATTERNS, backend=backend), torch.randn(1, 5, 21), torch.tensor([[0, 1, 1]])
    potentials[..., 1] = torch.finfo(torch.float32).min
    losses, by_frame, by_weight = loss_and_gradients(crf, potentials, tokens)
    assert losses == math.inf and not by_frame.any() and not by_weight.any()
    assert crf.align(potentials, tokens) == [None]


@pytest.mark.filterwarnings("error")
def test_a_log_softmax_left_over_from_ctc_gets_a_warning_unless_it_is_harmless():
    crf, potentials, tokens = TokenCRF(PATTERNS), torch.randn(1, 5, 21), torch.tensor([[0, 1]])
    with pytest.warns(UserWarning, match="output of log_softmax"):
        crf(potentials.log_softmax(2), tokens)
    assert_close(crf(potentials[..., :3].log_softmax(2), tokens), crf(potentials[..., :3], tokens))


X, Y = torch.zeros(1, 4, 21), torch.tensor([[0, 1]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda crf: crf(X[..., :14], Y),
            ValueError,
            r"14 columns; expected 3 \(one per token, then one for waiting\) or 21",
        ),
        (lambda crf: crf(X[0], Y), ValueError, "must have 3 dimensions"),
        (lambda crf: crf(X.transpose(0, 1), Y), ValueError, r"tokens has shape \(1, 2\); expected \[4, tokens\]"),
        (lambda crf: crf(X, Y[0]), ValueError, r"expected \[1, tokens\], padded with -100"),
        (
            lambda crf: crf(X, Y + 1),
            ValueError,
            "token 2 at row 0, position 1 is out of range; expected a label from 0 to 1",
        ),
        (lambda crf: crf.align(X, Y - 1), ValueError, "token -1 at row 0, position 0"),
        (lambda crf: crf(X, Y.float()), TypeError, "tokens must have an integer dtype"),
        (lambda crf: crf(X, [[0]]), TypeError, "tokens must be a tensor, got list"),
        (lambda crf: crf(X, Y, torch.tensor([4])), ValueError, r"mask has shape \(1,\); expected \(1, 4\)"),
        (lambda crf: crf(X, Y, reduction="max"), ValueError, "reduction must be one of"),
        (lambda crf: crf.decode(X, method="beam"), ValueError, "'pattern_posterior', got 'beam'"),
        (lambda crf: TokenCRF(PATTERNS, backend="ring"), ValueError, "'auto', 'numba', 'torch', got 'ring'"),
        (lambda crf: TokenCRF("ab"), TypeError, "patterns must be a PatternSet"),
    ],
)
def test_errors_say_what_was_expected(call, error, message):
    with pytest.raises(error, match=message):
        call(TokenCRF(PATTERNS))
