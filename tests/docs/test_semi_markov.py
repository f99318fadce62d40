"""The semi-Markov recipe of docs/guides/rules.md, as it stands there, against a list of all segmentations."""

import itertools
import math
import re
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close


@pytest.fixture(scope="module")
def recipe():
    page = (Path(__file__).parents[2] / "docs" / "guides" / "rules.md").read_text()
    namespace = {}
    exec("import torch\nfrom torch_patterncrf import PatternCRF, PatternSet, Regex", namespace)
    exec(re.search(r"## A semi-Markov CRF.*?```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    return namespace


def segmentations(time, classes, longest):
    if time == 0:
        yield []
    for kind, length in itertools.product(range(classes), range(1, min(longest, time) + 1)):
        for before in segmentations(time - length, classes, longest):
            yield [*before, (kind, length)]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("time", [1, 2, 6])
def test_the_recipe_is_a_semi_markov_crf(recipe, backend, time):
    crf, classes, longest = recipe["semi_markov"].double(), len(recipe["classes"]), recipe["longest"]
    prior, transitions = torch.randn(classes, longest).double(), torch.randn(classes, classes).double()
    crf.backend, crf.weight.data[2 * classes :] = backend, torch.cat([prior.flatten(), transitions.flatten()])
    too_long = torch.arange(longest) > torch.arange(time)[:, None, None]
    scores = (2 * torch.randn(time, classes, longest).double()).masked_fill(too_long, math.nan).requires_grad_()

    def total(row):
        stops = itertools.accumulate(length for _, length in row)
        own = sum(scores[stop - 1, c, n - 1] + prior[c, n - 1] for stop, (c, n) in zip(stops, row, strict=True))
        return own + sum(transitions[first[0], second[0]] for first, second in itertools.pairwise(row))

    rows = list(segmentations(time, classes, longest))
    totals, tags = torch.stack(list(map(total, rows))), torch.tensor(list(map(recipe["segment_tags"], rows)))
    potentials = recipe["segment_potentials"](scores[None])
    assert_close(crf(potentials.expand(len(rows), -1, -1), tags, reduction="none"), -totals.log_softmax(0))
    assert_close(crf.log_partition(potentials)[0], totals.logsumexp(0))
    assert torch.equal(crf.decode(potentials)[0], tags[totals.argmax()])
    probabilities = crf.marginals(potentials)[0, :, 2 * classes : -(classes**2)]
    assert_close(probabilities, torch.autograd.grad(totals.logsumexp(0), scores)[0].flatten(1))
