"""What describes a layer opens with the default ``torch.load``, and a ``state_dict`` survives being averaged."""

import copy
import io
import os
import pickle
from pathlib import Path

import pytest
import torch
from write_files import FORBIDDEN, GRAMMAR, PATTERNS

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, constraints
from torch_patterncrf._stored.pickles import restore
from torch_patterncrf.ctc import TextCRF

LABELS = ["O", "B-A", "I-A", "B-B", "I-B"]


def reloaded(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    "value",
    [
        PATTERNS,
        PatternSet.linear_chain(3000),
        {"forbidden": FORBIDDEN, "grammar": GRAMMAR, "anchors": [START, END]},
        constraints.tagging_scheme(LABELS),
        constraints.run_length(LABELS, "O", at_least=2, at_most=4) + constraints.run_length_bins(LABELS, "O", [1, 3]),
        PatternCRF(PATTERNS, forbidden=FORBIDDEN, grammar=GRAMMAR).to_dict(),
        TextCRF(["", "a"], grammar="a+").to_dict(),
    ],
    ids=["patterns", "chain", "rules", "scheme", "runs", "layer", "reader"],
)
def test_the_default_load_opens_what_describes_a_layer(value):
    assert reloaded(value) == value


def test_it_opens_what_a_release_saved():
    path = Path(__file__).parent / "2834b3c" / "described.pt"
    assert torch.load(path, weights_only=True) == (PATTERNS, FORBIDDEN, GRAMMAR)


class Calls:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call


def test_a_file_still_cannot_name_code_to_run():
    with pytest.raises(pickle.UnpicklingError):
        reloaded(Calls(restore, ("regex", Calls(os.getcwd, ()))))
    with pytest.raises(KeyError):
        reloaded(Calls(restore, ("eval", "1")))


def averaged(crf, decay):
    """The ``state_dict`` after a moving average that keeps each tensor's dtype."""
    state = crf.state_dict()
    average = copy.deepcopy(state)
    for _ in range(200):
        for name, value in state.items():
            average[name].copy_(decay * average[name] + (1 - decay) * value)
    return average


@pytest.mark.parametrize("decay", [0.5, 0.9, 0.999, 0.99999])
def test_a_moving_average_loads_for_its_own_patterns_only(decay):
    words = list(PatternSet.ngrams(LABELS, 3))
    crf = PatternCRF(PatternSet(LABELS, words))
    crf.weight.data.fill_(2)
    state = averaged(crf, decay)
    same = PatternCRF(crf.patterns)
    same.load_state_dict(state)
    torch.testing.assert_close(same.weight, crf.weight, rtol=1e-4, atol=0)
    if decay == 0.9:  # Its rounding is known to lower some bytes, so the test does meet a changed fingerprint.
        assert not torch.equal(state["_extra_state"], crf.get_extra_state())
    others = {
        "the same patterns in another order": [*words[:-2], words[-1], words[-2]],
        "other patterns": [*words[:-1], Regex("O+ <B-A>")],
    }
    for cause, patterns in others.items():
        with pytest.raises(RuntimeError, match=f"another pattern set, with {cause}"):
            PatternCRF(PatternSet(LABELS, patterns)).load_state_dict(state)


@pytest.mark.parametrize(("lost", "loads"), [(16, True), (17, False), (-1, False)])
def test_how_far_a_byte_of_the_fingerprint_may_sink(lost, loads):
    crf = PatternCRF(PatternSet.linear_chain(LABELS))
    state = crf.state_dict()
    state["_extra_state"][9:] = (state["_extra_state"][9:] - lost).clamp(0, 255)
    if loads:
        assert not crf.load_state_dict(state).missing_keys
    else:
        with pytest.raises(RuntimeError, match="another pattern set"):
            crf.load_state_dict(state)


@pytest.mark.parametrize("count", [3, 4, 8, 11])
@pytest.mark.parametrize("decay", [0.9, 0.9999])
def test_an_average_for_other_labels_is_refused_one_tensor_at_a_time_too(count, decay):
    fingerprint = averaged(PatternCRF(PatternSet.linear_chain(count)), decay)["_extra_state"]
    with pytest.raises(RuntimeError, match="with other label names"):
        PatternCRF(PatternSet.linear_chain("abcdefghijk"[:count])).set_extra_state(fingerprint)
