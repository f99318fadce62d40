"""The README, the docs and the examples run as written."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
import torch

import torch_patterncrf

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Those that take data files have tests of their own.
EXAMPLES = sorted(
    path for path in ROOT.glob("examples/*.py") if not path.name.startswith(("protein", "membrane", "gen"))
)


def snippets(page):
    return re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for code in snippets(page):
        exec(compile(code, str(page), "exec"), namespace)
    assert len(namespace) > 2


def test_without_patterns_the_weighted_losses_are_those_of_a_softmax():
    (code,) = [code for code in snippets(ROOT / "docs" / "recipes.md") if "label_log_marginals" in code]
    logits, tags = torch.randn(2, 5, 3, requires_grad=True), torch.randint(3, (2, 5))
    free = torch_patterncrf.PatternCRF(torch_patterncrf.PatternSet(3))
    found = {"torch": torch, "logits": logits, "tags": tags, "labels": "abc", "strict": free}
    exec(code, found)
    scores, cross_entropy = logits.transpose(1, 2), torch.nn.functional.cross_entropy
    expected = {
        "class_weighted": cross_entropy(scores, tags, weight=torch.tensor([0.2, 1.0, 1.0])),
        "per_token": cross_entropy(scores, tags, reduction="none"),
        "soft": cross_entropy(scores, found["soft_labels"].transpose(1, 2)),
        "smoothed": cross_entropy(scores, tags, label_smoothing=0.1),
        "distilled": cross_entropy(scores, found["teacher_logits"].softmax(2).transpose(1, 2)),
    }
    torch.testing.assert_close({name: found[name] for name in expected}, expected)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_every_public_name_is_in_the_docs():
    text, names = "".join(page.read_text() for page in PAGES), set()
    for name in torch_patterncrf.__all__:
        value = getattr(torch_patterncrf, name)
        members = vars(value) if isinstance(value, type) else getattr(value, "__all__", [])
        names |= {name, *(member for member in members if not member.startswith("_"))}
    inherited = {"forward", "extra_repr", "get_extra_state", "set_extra_state", "arg_constraints", "support"}
    assert [name for name in names - inherited if name not in text] == []
