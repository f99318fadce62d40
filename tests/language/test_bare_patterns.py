"""One pattern that is given without its list keeps its meaning, with a warning."""

import copy
import pickle
import warnings

import matplotlib
import numpy as np
import pytest
import torch

from torch_patterncrf import START, PatternCRF, PatternSet, Regex, algorithms, diagnostics
from torch_patterncrf.compat import CRF
from torch_patterncrf.plotting import plot_marginals

matplotlib.use("agg")

LABELS, BARE = ["W", "N1", "REM"], ("REM", "W", "REM")
PATTERNS, EMISSIONS = PatternSet(LABELS), torch.zeros(1, 3, 3)


def test_the_meaning_stays_and_the_warning_gives_both_ways_out():
    with pytest.warns(UserWarning) as caught:
        crf = PatternCRF(PATTERNS, forbidden=BARE)
    assert crf.forbidden == (("REM",), ("W",))
    for part in "forbidden everywhere", "forbidden=[('REM', 'W', 'REM')]", "forbidden=['REM', 'W', 'REM']":
        assert part in str(caught[0].message)


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("forbidden", lambda: PatternCRF(PATTERNS, forbidden=BARE)),
        ("forbidden", lambda: PatternCRF(PatternSet(3), forbidden=(np.int64(0), torch.tensor(1)))),
        ("forbidden", lambda: PatternCRF(PATTERNS).with_patterns(PATTERNS, forbidden=BARE)),
        ("forbidden", lambda: CRF(3).to_pattern_crf(forbidden=(0, 1))),
        ("forbidden", lambda: algorithms.check_marginals(PATTERNS, EMISSIONS, forbidden=BARE)),
        ("patterns", lambda: CRF(3).to_pattern_crf(BARE, labels=LABELS)),
        ("patterns", lambda: PatternSet("ab", ("a", "b"))),
        ("patterns", lambda: plot_marginals(PatternCRF(PATTERNS).distribution(EMISSIONS), patterns=BARE)),
    ],
)
def test_one_warning_names_the_argument_and_the_callers_line(argument, call):
    with pytest.warns(UserWarning, match=rf"^{argument}=\(") as caught:
        call()
    assert [(warning.filename, warning.lineno) for warning in caught] == [(__file__, call.__code__.co_firstlineno)]


def test_with_an_anchor_the_warning_explains_the_error():
    with pytest.warns(UserWarning, match=r"forbidden=\[\(START, 'W'\)\]"), pytest.raises(ValueError, match="empty"):
        PatternCRF(PATTERNS, forbidden=(START, "W"))


@pytest.mark.parametrize(
    "forbidden", [["REM", "W"], ("REM",), (("REM",), ("W",)), [BARE], ("W", BARE), ("W", Regex("WW")), ("WW", "WWW")]
)
def test_nothing_else_warns(forbidden):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        crf = PatternCRF(PATTERNS, forbidden=forbidden)
        copies = [
            PatternCRF(PATTERNS, forbidden=crf.forbidden),
            PatternCRF.from_dict(crf.to_dict()),
            crf.with_patterns(PatternSet.linear_chain(LABELS)),
            copy.deepcopy(crf),
            pickle.loads(pickle.dumps(crf)),
        ]
        diagnostics.to_graphviz(crf, scores=False)
    assert [other.forbidden for other in copies] == [crf.forbidden] * 5
