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


@pytest.mark.parametrize("length", [100, 101, 1000, 1001, 200_000])
def test_each_probability_stays_in_its_own_row_at_any_length(length):
    potentials = torch.zeros(1, length, 3)
    potentials[..., 1] = 50
    ax = plot_marginals(PatternCRF(PatternSet("abc")).distribution(potentials))
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())
    places = ax.transData.transform([(length / 2, row) for row in (0, 0.42, 1.58, 2, 0.58, 1.42)])
    colours = [tuple(picture[len(picture) - int(y), int(x)]) for x, y in places]
    assert len(set(colours[:4])) == len(set(colours[4:])) == 1 and colours[0] != colours[4]
    matplotlib.pyplot.close(ax.figure)


def test_true_labels_a_time_axis_and_a_range():
    dist = PatternCRF(PatternSet("ab")).distribution(torch.randn(1, 400, 2), (torch.arange(400) != 3)[None])
    tags = torch.tensor([0] * 200 + [-100] * 10 + [1] * 190)
    ax = plot_marginals(dist, tags=tags[None], rate=10, start=101, stop=-99)
    np.testing.assert_allclose(ax.images[0].get_array(), dist.label_marginals().detach()[0, 101:301].T)
    assert ax.get_xlim() == pytest.approx((10, 30)) and ax.get_xlabel() == "time, s"
    np.testing.assert_allclose(
        ax.collections[1].get_segments(), [[[10, 0.25], [19.9, 0.25]], [[20.9, 1.25], [30, 1.25]]]
    )
    ax = plot_marginals(dist, tags=tags, tokens=list(map(str, range(400))), start=208, stop=212)
    assert ax.collections[1].get_offsets().tolist() == [[209, 1], [210, 1]]
    assert (ax.get_xticks()[0], ax.get_xticklabels()[0].get_text()) == (207, "208")
    for options, message in [
        ({"tags": tags[1:]}, "tags must be"),
        ({"rate": 0}, "rate"),
        ({"start": 400}, "none of its 400 positions"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot_marginals(dist, **options)
