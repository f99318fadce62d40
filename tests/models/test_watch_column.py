"""The column that scores the rows which break a watched grammar, as exported divergences hold it."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from torch_patterncrf import PatternSet, Regex
from torch_patterncrf._inputs import Batch
from torch_patterncrf._models import label_model, model_from_spec
from torch_patterncrf._queries import evaluate

PATTERNS = PatternSet("ab", ["ab", Regex(".$")])
SPECS = {
    "release 0.1": '{"version":2,"labels":["a","b"],"patterns":[[0,1],{"regex":".$"},{"regex":".$ "}],'
    '"forbidden":[],"watched":[{"regex":"a.*"}]}',
    "current": '{"version":2,"labels":["a","b"],"patterns":[[0,1],{"regex":".$"}],'
    '"forbidden":[],"watched_in_own_column":[{"regex":"a.*"}]}',
}


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("written_by", SPECS)
def test_the_last_column_scores_the_rows_that_break_the_grammar(written_by, backend):
    model, potentials = model_from_spec(SPECS[written_by]), torch.randn(3, 5, dtype=torch.float64)
    scores = []
    for row in itertools.product([0, 1], repeat=3):
        labels = sum(potentials[step, label] for step, label in enumerate(row))
        pairs = sum(potentials[step, 2] for step in (1, 2) if row[step - 1 : step + 1] == (0, 1))
        scores.append(labels + pairs + potentials[2, 3] + potentials[2, 4] * (row[0] != 0))
    log_z = evaluate(Batch(model, potentials[None], None, None, backend))
    assert_close(log_z[0], torch.stack(scores).logsumexp(0))


def test_the_spec_that_is_written():
    assert label_model(PATTERNS, watched=(Regex("a.*"),)).spec == SPECS["current"]


def test_a_watch_column_after_a_linear_chain():
    model = label_model(PatternSet.linear_chain("ab"), watched=(Regex("a.*"),))
    weight = torch.tensor([0.0] * 10 + [3.0])
    log_z = evaluate(Batch(model, torch.zeros(1, 3, 2), weight, None, "torch"))
    assert_close(log_z[0], (4 + 4 * weight[-1].exp()).log())
