import matplotlib
import numpy as np
import pytest
import torch

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf.plotting import plot_marginals

matplotlib.use("agg")


def test_the_picture_holds_the_marginals_of_the_kept_positions():
    crf = PatternCRF(PatternSet("ab", ["aa", "ab"]))
    dist = crf.distribution(torch.randn(2, 4, 2), torch.tensor([[0, 0, 0, 0], [1, 0, 1, 1]]))
    ax = plot_marginals(dist, 1, tokens=["w", "x", "$y$", "z"], patterns=["ab"])
    np.testing.assert_allclose(ax.images[0].get_array(), dist.pattern_marginals().detach()[1, [0, 2, 3]].T[[0, 1, 3]])
    assert [text.get_text() for text in ax.get_xticklabels()] == ["w", "$y$", "z"]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["a", "b", "a b"]
    assert ax.collections[0].get_offsets()[:, 1].tolist() == dist.mode[1, [0, 2, 3]].tolist()
    for options, message in [({"row": 2}, "from 0 to 1"), ({}, "all masked"), ({"row": 1, "tokens": "x"}, "1 tokens")]:
        with pytest.raises(ValueError, match=message):
            plot_marginals(dist, **options)
