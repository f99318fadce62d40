"""What every kind of input gets."""

import math

import pytest
import torch
from cases import BACKENDS
from torch.distributions import kl_divergence
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternCRF, PatternSet

PATTERNS = PatternSet("abc", ["ab", "abc", "cc", (START, "b"), (START, "a", "b"), ("c", END), (START, "a", END)])
K = len(PATTERNS)
both_widths = pytest.mark.parametrize("columns", [3, K])


@pytest.fixture(params=BACKENDS)
def crf(request):
    layer = PatternCRF(PATTERNS, backend=request.param)
    layer.weight.data.normal_()
    return layer


def answers(crf, potentials, tags, mask=None):
    """Every deterministic query, with the gradients of the loss."""
    potentials = potentials.detach().requires_grad_()
    losses = crf(potentials, tags, mask, reduction="none")
    gradient, weight_gradient = torch.autograd.grad(losses.sum(), (potentials, crf.weight))
    return {
        "loss": losses,
        "gradient": gradient,
        "weight_gradient": weight_gradient,
        "log_z": crf.log_partition(potentials, mask),
        "marginals": crf.marginals(potentials, mask),
        "decoded": crf.decode(potentials, mask),
        "entropy": crf.distribution(potentials, mask).entropy(),
    }


@both_widths
@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float32, torch.float16])
@pytest.mark.parametrize("keep", [(1, 1, 1, 0, 0), (0, 0, 1, 1, 1), (0, 1, 0, 1, 1)])
def test_masked_positions_are_removed_and_never_read(crf, columns, dtype, keep):
    kept = torch.tensor(keep).bool()
    potentials, tags = torch.randn(1, 5, columns), torch.randint(3, (1, 5))
    expected = answers(crf, potentials[:, kept], tags[:, kept])
    potentials[:, ~kept], tags[:, ~kept] = math.nan, 77
    for name, value in answers(crf, potentials, tags, kept[None].to(dtype)).items():
        if name in ("gradient", "marginals", "decoded"):
            assert (value[:, ~kept] == (-100 if name == "decoded" else 0)).all()
            value = value[:, kept]
        assert_close(value, expected[name])


@both_widths
def test_a_tag_of_minus_100_is_a_masked_position(crf, columns):
    potentials, tags, mask = torch.randn(4, 6, columns), torch.randint(3, (4, 6)), torch.rand(4, 6) < 0.6
    ignored = tags.masked_fill(~mask, -100)
    for reduction in "none", "token_mean":
        assert_close(crf(potentials, ignored, reduction=reduction), crf(potentials, tags, mask, reduction=reduction))
    assert_close(crf.distribution(potentials).log_prob(ignored), -crf(potentials, tags, mask, reduction="none"))


def test_reductions(crf):
    potentials, tags, mask = torch.randn(4, 6, 3), torch.randint(3, (4, 6)), torch.rand(4, 6) < 0.6
    total = crf(potentials, tags, mask, reduction="none").sum()
    assert_close(crf(potentials, tags, mask, reduction="sum"), total)
    assert_close(crf(potentials, tags, mask), total / 4)
    assert_close(crf(potentials, tags.int(), mask, reduction="token_mean"), total / mask.sum())


def test_one_hot_sets_are_plain_tags(crf):
    potentials, tags = torch.randn(2, 5, K), torch.randint(3, (2, 5))
    assert_close(crf(potentials, torch.nn.functional.one_hot(tags, 3).bool()), crf(potentials, tags))
    assert crf(potentials, torch.ones(2, 5, 3, dtype=torch.bool)).item() == 0


@both_widths
@pytest.mark.parametrize("shape", [(0, 4), (3, 0), (0, 0), (2, 3)])
def test_nothing_to_label(crf, columns, shape):
    potentials, tags = torch.full((*shape, columns), math.nan), torch.zeros(shape, dtype=torch.int64)
    for mask in [torch.zeros(shape, dtype=torch.bool)] + [None] * (0 in shape):
        results = answers(crf, potentials, tags, mask)
        assert torch.equal(results.pop("decoded"), torch.full(shape, -100))
        assert not any(value.any() for value in results.values())
        assert results["loss"].shape == shape[:1]
        assert results["marginals"].shape == potentials.shape
        assert torch.equal(crf.sample(potentials, mask, num_samples=2), torch.full((2, *shape), -100))
        assert [crf(potentials, tags, mask, reduction=name).item() for name in ("mean", "token_mean")] == [0, 0]
        assert crf(potentials, torch.ones(*shape, 3, dtype=torch.bool), mask).item() == 0
        dist = crf.distribution(potentials, mask)
        assert dist.topk(2)[1].tolist() == [[0] * shape[0], [-math.inf] * shape[0]]
        assert dist.log_prob(tags).tolist() == kl_divergence(dist, dist).tolist() == [0] * shape[0]
        assert dist.span_log_prob(tags, []).shape == (0,)


@pytest.mark.parametrize("fill", [math.nan, math.inf, -math.inf, 1e30])
def test_a_pattern_that_cannot_fit_is_not_read(crf, fill):
    potentials, tags = torch.randn(2, 4, K), torch.randint(3, (2, 4))
    mask = torch.tensor([[1, 1, 1, 1], [0, 1, 1, 0]]).bool()
    unread = crf.marginals(torch.zeros_like(potentials), mask) == 0
    assert unread[0].sum(0).tolist() == [0, 0, 0, 1, 2, 1, 3, 3, 3, 4]
    expected = answers(crf, potentials, tags, mask)
    crf.weight.data[PATTERNS.index((START, "a", END))] = fill
    actual = answers(crf, potentials.masked_fill(unread, fill), tags, mask)
    assert_close(actual, expected)
    assert not actual["gradient"][unread].any()


@both_widths
def test_a_row_with_no_feasible_labelling(crf, columns):
    potentials, tags = torch.randn(3, 4, columns), torch.zeros(3, 4, dtype=torch.int64)
    potentials[1, 2, :3] = -math.inf
    potentials[2, 0, 0] = -math.inf
    log_z, losses = crf.log_partition(potentials.requires_grad_()), crf(potentials, tags, reduction="none")
    assert log_z.isfinite().tolist() == [True, False, True]
    assert log_z[1] == -math.inf
    assert losses[1:].tolist() == [math.inf, math.inf]
    for value in log_z, losses:
        gradient, weight_gradient = torch.autograd.grad(value.sum(), (potentials, crf.weight))
        assert gradient.isfinite().all()
        assert weight_gradient.isfinite().all()
        assert not gradient[1].any()
    for query in crf.decode, crf.sample:
        with pytest.raises(ValueError, match="row 1: it has no feasible labelling"):
            query(potentials)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("forbidden", "message"),
    [
        ("bca", "'b c a' from position 1 to position 4"),
        ((START, "b"), "'<START> b' from position 1 to position 1"),
        (("c", "a", END), "'c a <END>' from position 3 to position 4"),
        ("c", "'c' from position 3 to position 3"),
    ],
)
def test_gold_tags_that_hold_a_forbidden_pattern(backend, forbidden, message):
    crf = PatternCRF(PATTERNS, forbidden=[forbidden], backend=backend)
    potentials, tags = torch.randn(2, 6, 3), torch.tensor([[0] * 6, [-100, 1, -100, 2, 0, -100]])
    with pytest.raises(ValueError, match=f"row 1 hold the forbidden pattern {message}"):
        crf(potentials, tags)
    with pytest.raises(ValueError, match="tags of row 1 allow holds a forbidden pattern"):
        crf(potentials, tags[..., None] == torch.arange(3), tags != -100)
    assert crf.distribution(potentials).log_prob(tags)[1] == -math.inf


@pytest.mark.parametrize("fill", [math.nan, math.inf])
@pytest.mark.parametrize(("columns", "position", "column"), [(3, 2, 1), (K, 0, 2), (K, 2, 4), (K, 3, 8), (K, 1, 7)])
def test_nan_that_is_read_spoils_only_its_row(crf, fill, columns, position, column):
    potentials, tags = torch.randn(3, 4, columns), torch.zeros(3, 4, dtype=torch.int64)
    others = answers(crf, potentials[::2], tags[::2])
    potentials[1, position, column] = fill
    losses = crf(potentials.requires_grad_(), tags, reduction="none")
    assert not losses[1].isfinite()
    assert_close(losses[::2], others["loss"])

    gradient, weight_gradient = torch.autograd.grad(losses.sum(), (potentials, crf.weight), retain_graph=True)
    assert not gradient[1].isfinite().all()
    assert not weight_gradient.isfinite().all()
    assert_close(gradient[::2], others["gradient"])
    assert_close(torch.autograd.grad(losses[::2].sum(), crf.weight)[0], others["weight_gradient"])

    marginals = crf.marginals(potentials)
    assert marginals[1].isnan().all()
    assert_close(marginals[::2], others["marginals"])
    assert crf.distribution(potentials).entropy().isnan().tolist() == [False, True, False]
    for query in crf.decode, crf.sample, lambda x: crf.distribution(x).topk(2):
        with pytest.raises(ValueError, match=r"row 1: .*NaN or \+inf"):
            query(potentials)


@both_widths
def test_a_nan_weight_spoils_the_rows_that_its_pattern_fits(crf, columns):
    crf.weight.data[PATTERNS.index("abc")] = math.nan
    potentials, mask = torch.randn(2, 3, columns), torch.tensor([[1, 0, 1], [1, 1, 1]])
    assert crf.log_partition(potentials, mask).isnan().tolist() == [False, True]
    with pytest.raises(ValueError, match="row 1"):
        crf.decode(potentials, mask)


@both_widths
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_half_precision_is_computed_in_float32(crf, columns, dtype, autocast):
    potentials, tags = (5 * torch.randn(2, 30, columns)).to(dtype), torch.randint(3, (2, 30))
    expected = answers(crf, potentials.float(), tags)
    with torch.autocast("cpu", dtype, enabled=autocast):
        actual = answers(crf, potentials, tags)
    assert_close(actual, expected | {"gradient": expected["gradient"].to(dtype)})


def test_a_half_precision_layer_and_mixed_widths(crf):
    potentials, tags = torch.randn(2, 4, 3), torch.randint(3, (2, 4))
    assert crf(potentials.double(), tags).dtype == torch.float64
    loss = crf.bfloat16()(potentials.bfloat16(), tags)
    loss.backward()
    assert (loss.dtype, crf.weight.grad.dtype) == (torch.float32, torch.bfloat16)
    assert crf.double()(potentials, tags).dtype == torch.float64


@both_widths
def test_strided_and_expanded_inputs(crf, columns):
    potentials = torch.randn(columns, 12, 1).permute(2, 1, 0)[:, ::2].expand(3, -1, -1)
    tags, mask = torch.randint(3, (6, 3)).T, (torch.rand(6, 3) < 0.8).T
    expected = answers(crf, potentials.contiguous(), tags.contiguous(), mask.contiguous())
    assert_close(answers(crf, potentials, tags, mask), expected)


@both_widths
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_query_works_without_autograd_and_leaves_its_inputs_alone(crf, columns, mode):
    def everything(potentials, tags, mask):
        dist = crf.distribution(potentials, mask)
        return [
            *(query(potentials, mask) for query in (crf.log_partition, crf.marginals, crf.decode)),
            crf(potentials, tags, mask, cost=torch.ones(3, 3)),
            crf.sample(potentials, mask, generator=torch.Generator().manual_seed(0)),
            *(dist.log_prob(tags), dist.entropy(), dist.pattern_marginals(), kl_divergence(dist, dist), *dist.topk(3)),
            dist.span_log_prob(tags, [(0, 1, 3)]),
        ]

    inputs = torch.randn(2, 5, columns), torch.randint(3, (2, 5)), torch.rand(2, 5) < 0.8
    with mode():
        copies = [tensor.clone() for tensor in inputs]
        actual = everything(*copies)
    assert_close(copies, list(inputs), rtol=0, atol=0)
    assert not any(value.requires_grad for value in actual)
    assert_close(actual, everything(*inputs))
    # Features from a frozen encoder still train the weights.
    expected = torch.autograd.grad(crf(*inputs) + crf.marginals(inputs[0]).square().sum(), crf.weight)
    assert_close(torch.autograd.grad(crf(*copies) + crf.marginals(copies[0]).square().sum(), crf.weight), expected)


X, Y = torch.zeros(2, 4, 3), torch.zeros(2, 4, dtype=torch.int64)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda crf: crf(torch.zeros(2, 4, 5), Y), ValueError, r"5 columns; expected 3 \(one per label\) or 10"),
        (lambda crf: crf.decode(X[0]), ValueError, r"3 dimensions.*got \(4, 3\)"),
        (lambda crf: crf.decode(X.long()), TypeError, "floating-point dtype, got torch.int64"),
        (lambda crf: crf.decode(X.numpy()), TypeError, "must be a tensor, got ndarray"),
        (lambda crf: crf.decode(X.to("meta")), ValueError, "weight is on cpu; expected meta"),
        (lambda crf: crf.decode(X, Y.T), ValueError, r"mask has shape \(4, 2\); expected \(2, 4\)"),
        (lambda crf: crf.decode(X, Y + 0.5), ValueError, "only 0 and 1.* got 0.5"),
        (lambda crf: crf.decode(X, Y - 10000), ValueError, "only 0 and 1.* got -10000"),
        (lambda crf: crf(X, Y[:, 1:]), ValueError, r"tags has shape \(2, 3\); expected \(2, 4\)"),
        (lambda crf: crf(X, Y.float()), TypeError, "integer dtype.*got torch.float32"),
        (lambda crf: crf(X, Y.bool()), ValueError, r"must have shape \(2, 4, 3\)"),
        (lambda crf: crf(X, Y + 3 * torch.eye(2, 4).long().flip(1)), ValueError, "tag 3 at row 0, position 3"),
        (lambda crf: crf(X, Y - 1), ValueError, "tag -1 at row 0, position 0 is out of range; expected 0 to 2"),
        (lambda crf: crf(X, Y + 5, cost=torch.ones(3, 3)), ValueError, "tag 5 at row 0"),
        (lambda crf: crf(X, X.bool()), ValueError, "allow no label at row 0, position 0"),
        (lambda crf: crf(X, ~X.bool(), cost=torch.ones(3, 3)), ValueError, "one gold label per position"),
        (lambda crf: crf(X, Y, cost=torch.ones(3)), ValueError, r"cost has shape \(3,\); expected \(3, 3\)"),
        (lambda crf: crf(X, Y, reduction="avg"), ValueError, "one of 'none'.*got 'avg'"),
        (lambda crf: crf.sample(X, num_samples=-1), ValueError, "num_samples must be at least 0"),
        (lambda crf: crf.distribution(X).sample(3), TypeError, "tuple of sizes"),
        (lambda crf: crf.distribution(X).topk(0), ValueError, "k must be at least 1"),
        (lambda crf: crf.distribution(X).score(Y - 1), ValueError, "tag -1"),
        (lambda crf: crf.distribution(X).span_log_prob(Y - 1, [(1, 2, 3)]), ValueError, "tag -1 at row 1, position 2"),
        (lambda crf: crf.distribution(X).span_log_prob(Y, [(0, 2, 5)]), ValueError, r"span \(0, 2, 5\)"),
        (lambda crf: crf.distribution(X).span_log_prob(Y, [(2, 3)]), ValueError, r"expected \[spans, 3\]"),
        (lambda crf: kl_divergence(crf.distribution(X), crf.distribution(X, Y)), ValueError, "same mask"),
        (lambda crf: kl_divergence(crf.distribution(X), crf.distribution(X[:1])), ValueError, r"one \[batch, time\]"),
        (lambda crf: PatternCRF(PATTERNS, backend="gpu"), ValueError, "one of 'auto'.*got 'gpu'"),
        (lambda crf: PatternCRF(PATTERNS, forbidden=["ax"]), ValueError, "unknown label 'x'"),
        (lambda crf: PatternCRF(3), TypeError, "must be a PatternSet, got int"),
    ],
)
def test_wrong_input_says_what_was_expected_and_what_came(crf, call, error, message):
    with pytest.raises(error, match=message):
        call(crf)


@pytest.mark.parametrize("reduction", ["sum", "mean", "none"])
def test_a_loss_past_the_range_of_float32_is_infinite(reduction):
    potentials = torch.tensor([0, torch.finfo(torch.float32).min]).expand(1, 3, 2)
    loss = PatternCRF(PatternSet(2))(potentials, torch.ones(1, 3, dtype=torch.int64), reduction=reduction)
    assert loss.item() == math.inf
