"""The two Lightning modules, with plain encoders and data loaders."""

import functools
import itertools
import json
import math
import random
from pathlib import Path

import pytest
import tiny
import torch
from patterncrf_training import LabellingModule, OneCycle, SequenceLabeller, TrainingOptions, TranscriptionModule
from patterncrf_training.metrics import edit_distance
from probes import in_a_process
from score_on_processes import scores
from tiny import LABELS, loader, rows, trainer
from torch.utils.data import DataLoader

from torch_patterncrf import PatternSet, constraints

pytestmark = pytest.mark.usefixtures("no_idle_advice")
PATTERNS = PatternSet.ngrams(LABELS, 2)
FAST = functools.partial(torch.optim.Adam, lr=0.2)


def labelling(encoder=None, patterns=PATTERNS, scheme=None, options=None, layer=None, **optimization):
    model = SequenceLabeller(encoder or tiny.Encoder(), 4, patterns, **layer or {})
    return LabellingModule(model, options, scheme, **optimization)


def first_loss(module, *tensors):
    (runner := trainer(max_steps=1)).fit(module, loader(*tensors, batch_size=len(tensors[0])))
    return float(runner.callback_metrics["train_loss"])


def enumerated_loss(module, inputs, sets):
    """The loss per position, by listing every labelling. ``sets`` has the allowed labels, or None if masked."""
    total, weights = 0.0, dict(zip(module.model.patterns, module.model.crf.weight.tolist(), strict=True))
    for scores_, row in zip(module.model(inputs).tolist(), sets, strict=True):
        kept = [(score, allowed) for score, allowed in zip(scores_, row, strict=True) if allowed is not None]
        sums = [0.0, 0.0]
        for path in itertools.product(range(3), repeat=len(kept)):
            names = [LABELS[tag] for tag in path]
            value = sum(score[tag] + weights[LABELS[tag],] for (score, _), tag in zip(kept, path, strict=True))
            worth = math.exp(value + sum(weights.get(pair, 0) for pair in itertools.pairwise(names)))
            sums[0] += worth
            sums[1] += worth * all(tag in allowed for (_, allowed), tag in zip(kept, path, strict=True))
        total += math.log(sums[0] / sums[1])
    return total / sum(allowed is not None for row in sets for allowed in row)


ANY = {0, 1, 2}
TAGS = torch.tensor([[1, 2, -100], [0, -100, -100]])


@pytest.mark.parametrize("patterns", [PATTERNS, PatternSet(LABELS)], ids=["pairs", "softmax"])
@pytest.mark.parametrize(
    ("targets", "sets"),
    [
        ([TAGS], [[{1}, {2}, None], [{0}, None, None]]),
        ([TAGS.int()], [[{1}, {2}, None], [{0}, None, None]]),
        ([TAGS, torch.tensor([[1, 1, 1], [1, 1, 0]])], [[{1}, {2}, ANY], [{0}, ANY, None]]),
        ([TAGS.clamp(min=0), torch.tensor([[0, 1, 1], [1, 0, 0]]).bool()], [[None, {2}, {0}], [{0}, None, None]]),
        (
            [torch.tensor([[[0, 1, 0], [1, 0, 1], [0, 0, 0]], [[1, 1, 1], [1, 0, 0], [0, 0, 1]]]).bool()],
            [[{1}, {0, 2}, None], [ANY, {0}, {2}]],
        ),
    ],
    ids=["padded", "int32", "unlabelled", "masked", "sets"],
)
def test_the_loss_is_that_of_the_allowed_labellings(patterns, targets, sets):
    module, inputs = labelling(patterns=patterns), torch.tensor([[0, 1, 2], [2, 2, 0]])
    torch.nn.init.normal_(module.model.crf.weight)
    expected = enumerated_loss(module, inputs, sets)
    assert first_loss(module, inputs, *targets) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("decoding", ["viterbi", "posterior", "pattern_posterior"])
def test_labels_are_learned_tested_and_predicted(decoding):
    layer = {"potentials": "position", "decoding": decoding, "forbidden": constraints.tagging_scheme(LABELS)}
    module, (inputs, tags) = labelling(scheme="BIO", layer=layer, optimizer=FAST), rows(7, seed=1)
    (runner := trainer(max_epochs=5)).fit(module, loader(*rows(24)), loader(inputs, tags))
    assert runner.callback_metrics[module.monitor] == 1 and runner.callback_metrics["dev_sequences"] == 7
    (found,) = runner.test(module, loader(inputs, tags), verbose=False)
    assert (found["test_accuracy"], found["test_span_f1"], found["test_tokens"]) == (1, 1, (tags >= 0).sum())
    for batch in [(inputs, tags), (inputs, tags >= 0), (inputs, torch.full_like(tags, -100), tags >= 0)]:
        assert torch.equal(torch.cat(runner.predict(module, loader(*batch))), tags)
    for unlabelled in (loader(inputs), DataLoader(inputs, 4), DataLoader([{"input": row} for row in inputs], 4)):
        assert torch.equal(torch.cat(runner.predict(module, unlabelled)), inputs)


def test_scores_on_a_case_worked_by_hand():
    module = LabellingModule(SequenceLabeller(torch.nn.Identity(), 3, PATTERNS), scheme="BIO")
    module.model.projection.weight.data = torch.eye(3)
    guess = torch.eye(3)[torch.tensor([[1, 2, 0, 1], [1, 0, 1, 0]])]
    tags, mask = torch.tensor([[1, 2, 0, 0], [1, -100, 2, 2]]), torch.tensor([[1, 1, 1, 1], [1, 1, 0, 0]])
    (found,) = trainer().test(module, loader(guess, tags, mask), verbose=False)
    assert [found[f"test_{name}"] for name in ("accuracy", "span_precision", "span_recall")] == pytest.approx(
        [4 / 5, 2 / 3, 1]
    )


@pytest.mark.parametrize("overlap", [0, 0.25, 0.5, 0.9])
def test_segment_scores_count_the_most_pairs_that_overlap(overlap):
    module = LabellingModule(SequenceLabeller(torch.nn.Identity(), 3, PatternSet("Oab")), segment_overlap=overlap)
    module.model.projection.weight.data = torch.eye(3)
    guess, tags = (
        torch.randint(3, (30, 4)).repeat_interleave(torch.tensor(n), 1) for n in ([3, 2, 4, 1], [2, 4, 2, 2])
    )
    tags[::3, 4] = -100

    def runs(row):
        groups = itertools.groupby(enumerate(row.tolist()), lambda pair: pair[1])
        return [{(position, label) for position, _ in group} for label, group in groups if label]

    matched = total = 0
    for ours, theirs in ((runs(own[true >= 0]), runs(true[true >= 0])) for own, true in zip(guess, tags, strict=True)):
        orders = itertools.permutations([*theirs, *[set()] * len(ours)], len(ours))
        matched += max(
            sum(len(a & b) / len(a | b) > overlap for a, b in zip(ours, order, strict=True)) for order in orders
        )
        total += len(ours) + len(theirs)
    (found,) = trainer().test(module, loader(torch.eye(3)[guess], tags, torch.ones_like(tags)), verbose=False)
    assert found["test_segment_f1"] == pytest.approx(2 * matched / total) and module.monitor == "dev_segment_f1"


def test_an_encoder_may_give_several_outputs():
    class Named(tiny.Encoder):
        def forward(self, input_ids, attention_mask):
            return {"last_hidden_state": super().forward(input_ids), "pooler_output": None}

    inputs, tags = rows(4)
    for encoder, given in [
        (torch.nn.LSTM(1, 4, batch_first=True), inputs[..., None].float()),
        (Named(), {"input_ids": inputs, "attention_mask": tags >= 0}),
    ]:
        (predicted,) = trainer().predict(labelling(encoder), DataLoader([(given, tags)], batch_size=None))
        assert torch.equal(predicted >= 0, tags >= 0)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"input": rows(2)[0], "labels": rows(2)[1]}, "expected a batch .inputs, targets.* got dict"),
        ((*rows(2), torch.tensor([2, 3])), "put lengths in a dict"),
        ((*rows(2), torch.ones(2, 5)), "the mask must be"),
        ((rows(2)[0], rows(2)[1].float()), "tags must be integers"),
        ((rows(2)[0], rows(2)[0] + 1), "tags must be from 0 to 2, or -100; got 3"),
    ],
)
def test_a_faulty_batch_is_named(batch, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer().test(labelling(), DataLoader([batch], batch_size=None), verbose=False)


def test_arguments_of_the_wrong_kind_and_an_inverted_mask_are_named():
    with pytest.raises(TypeError, match="SequenceLabeller around your encoder, got Encoder"):
        LabellingModule(tiny.Encoder())
    with pytest.raises(TypeError, match="must make one"):
        labelling(optimizer=FAST(tiny.Encoder().parameters()))
    with pytest.warns(UserWarning, match="must be true at real positions"):
        first_loss(labelling(), *rows(4), rows(4)[1] < 0)


def test_an_encoder_of_another_width_is_named():
    with pytest.raises(ValueError, match=r"width=4, got \[2, 6, 5\]"):
        labelling(torch.nn.Embedding(3, 5))(rows(2)[0])


def rates_by_step(module, **options):
    seen = []
    module.on_train_batch_start = lambda *_: seen.append([group["lr"] for group in runner.optimizers[0].param_groups])
    (runner := trainer(**options)).fit(module, loader(*rows(8)), loader(*rows(4)))
    return seen


def test_the_optimiser_and_the_scheduler_can_be_replaced():
    assert rates_by_step(labelling(options=TrainingOptions(learning_rate=0.5)))[0] == [0.5, 0.02]
    sgd, halving = (
        functools.partial(torch.optim.SGD, lr=0.4),
        functools.partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5),
    )
    assert rates_by_step(labelling(optimizer=sgd, scheduler=halving), max_epochs=2) == [[0.4]] * 2 + [[0.2]] * 2
    module = labelling(optimizer=sgd, pattern_group={"lr": 2.0}, scheduler=halving, scheduler_interval="step")
    assert rates_by_step(module) == [[0.4, 2], [0.2, 1]]
    plateau = functools.partial(torch.optim.lr_scheduler.ReduceLROnPlateau, mode="max", patience=0, threshold=9)
    assert rates_by_step(labelling(optimizer=sgd, scheduler=plateau), max_epochs=3)[-1] == pytest.approx([0.04])
    with pytest.raises(ValueError, match="needs mode='max'"):
        rates_by_step(labelling(scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau))
    with pytest.raises(ValueError, match="so give one too"):
        labelling(pattern_group={"lr": 1})


@pytest.mark.parametrize(("options", "steps"), [({"max_epochs": 10}, 20), ({"max_epochs": -1, "max_steps": 30}, 30)])
def test_one_cycle_spans_the_run(options, steps):
    rates = [rate for (rate,) in rates_by_step(labelling(optimizer=FAST, scheduler=OneCycle), **options)]
    assert len(rates) == steps and rates[round(0.3 * steps) - 1] == pytest.approx(0.2) and rates[-1] < 1e-5


@pytest.mark.parametrize("steps", [1, 2, 10])
def test_one_cycle_takes_a_run_of_any_length(steps):
    module = labelling(optimizer=FAST, scheduler=functools.partial(OneCycle, warm_up=0.1))
    assert len(rates_by_step(module, max_epochs=-1, max_steps=steps)) == steps


def spoken(count, seed):
    """Frames that name a token or, as 3, say to wait; their tokens; and a mask that hides a last, misleading frame."""
    frames = torch.randint(4, (count, 7), generator=torch.Generator().manual_seed(seed))
    tokens = [row[:-1][row[:-1] < 3] for row in frames]
    padded = torch.stack([torch.nn.functional.pad(row, (0, 6 - len(row)), value=-100) for row in tokens])
    return frames, padded, (torch.arange(7) < 6).expand(count, 7)


@pytest.mark.parametrize("potentials", ["position", "shared"])
def test_tokens_are_learned_tested_and_predicted(potentials):
    module, test = (
        TranscriptionModule(tiny.Encoder(4), 4, PATTERNS, potentials=potentials, optimizer=FAST),
        spoken(7, 1),
    )
    (runner := trainer(max_epochs=6)).fit(module, loader(*spoken(40, 0)), loader(*test))
    assert runner.callback_metrics[module.monitor] == 0
    for module.decoding in ("viterbi", "posterior", "pattern_posterior"):
        (predicted,) = runner.predict(module, loader(*test, batch_size=7))
        assert torch.equal(predicted, test[1][:, : predicted.shape[1]]) and (test[1][:, predicted.shape[1] :] < 0).all()
    # Without the mask, each last frame that names a token is one insertion.
    (found,) = runner.test(module, loader(*test[:2]), verbose=False)
    assert found["test_edit_rate"] == pytest.approx(int((test[0][:, -1] < 3).sum()) / int((test[1] >= 0).sum()))


@pytest.mark.parametrize(("zero_infinity", "expected"), [(True, math.log(11 / 2) / 6), (False, math.inf)])
def test_rows_that_cannot_fit_count_as_in_ctc(zero_infinity, expected):
    # Two frames have 16 outputs, of which the rules forbid 5. Two of the rest spell the first row.
    rules = {"forbidden": [["I-X", "I-X"], ["O", "I-X"], ["B-X", "I-X"], ["I-X", "O"], ["I-X", "B-X"]]}
    module = TranscriptionModule(tiny.Encoder(), 4, PATTERNS, zero_infinity=zero_infinity, **rules)
    tokens = torch.tensor([[0, -100, -100], [0, 1, 0], [2, 2, -100]])
    assert first_loss(module, torch.zeros(3, 2, dtype=torch.int64), tokens) == pytest.approx(expected)


def test_a_row_in_which_nothing_fits_is_predicted_empty():
    module = TranscriptionModule(tiny.Encoder(), 4, PATTERNS, grammar="O{3}")
    mask = torch.tensor([[1, 1, 1], [1, 1, 0]]).bool()
    (predicted,) = trainer().predict(module, loader(torch.zeros(2, 3, dtype=torch.int64), mask))
    assert predicted.tolist() == [[0, 0, 0], [-100] * 3]


def test_edit_distance_is_that_of_the_table():
    chance = random.Random(0)
    for _ in range(300):
        first, second = ([chance.randrange(3) for _ in range(chance.choice([0, 1, 2, 5, 31, 70]))] for _ in range(2))
        above = list(range(len(second) + 1))
        for number, a in enumerate(first, 1):
            row = [number]
            for j, b in enumerate(second):
                row.append(min(row[j] + 1, above[j + 1] + 1, above[j] + (a != b)))
            above = row
        assert edit_distance(first, second) == above[-1]


def test_two_processes_score_as_one_although_the_sampler_repeats_rows():
    result = in_a_process(Path(__file__).with_name("score_on_processes.py"), 2)
    assert result.returncode == 0, result.stderr
    _, alone = scores(1)
    assert [found[f"test_sequences/dataloader_idx_{n}"] for n, found in enumerate(alone[0])] == [5, 7, 8, 1, 9]
    assert json.loads(result.stdout.splitlines()[-1]) == alone


def test_a_masked_tag_adds_nothing_to_the_loss_of_single_labels():
    model = SequenceLabeller(torch.nn.Identity(), 4, PatternSet(LABELS))
    inputs, tags, mask = torch.randn(1, 3, 4), torch.tensor([[0, 1, 1]]), torch.tensor([[True, True, False]])
    expected = -model(inputs)[0].log_softmax(1)[[0, 1], [0, 1]].sum()
    torch.testing.assert_close(model.loss(inputs, tags, mask), expected)
