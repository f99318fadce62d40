"""The snippets of the README and the manual run as written, and compute what their pages say.

Each page with snippets has a function in ``PAGE_CHECKS``. The expected values come from Python's ``re`` or from
enumerating every labelling, not from the library.
"""

import itertools
import json
import os
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib
import pytest
import torch
from manual import BIO_LETTERS, PAGES, ROOT, assert_same, enumerate_rows, page_name, snippets, spelled
from token_oracle import Frames

import torch_patterncrf

matplotlib.use("agg")


def assert_membranes(tags, letters, grammar):
    for text in spelled(tags, letters):
        assert re.fullmatch(grammar, text) and not re.search("iH+i|oH+o", text), text


def check_readme(page):
    assert page.potentials.shape == page.marginals.shape == (2, 5, 84) and page.samples.shape == (10, 2, 5)
    assert page.loss > 0 and page.encoder.weight.grad[page.patterns.index("ACG")].any() and page.crf.weight.any()
    for row, length in enumerate([5, 3]):
        scores = page.potentials[row, :length]
        every = enumerate_rows(page.patterns, "ACGT", scores, weight=page.crf.weight, allowed="(?!.*GGGG).*")
        assert_same(page.marginals[row, :length], every.marginals.float())
        assert page.best[row].tolist() == every.tags[every.scores.argmax()].tolist() + [-100] * (5 - length)
        assert set(spelled(page.samples[:, row], "ACGT")) <= set(every.texts)


def check_tutorial(page):
    for row in range(2):
        every = enumerate_rows(page.patterns, "ab", page.potentials[row])
        assert_same(page.log_z[row], every.log_z)
        assert_same(page.marginals[row], every.marginals)
    steep = enumerate_rows(page.pair, "ab", page.steep[0])
    assert round(steep.log_z.item(), 3) == 45.007 and steep.texts[steep.scores.argmax()] == "bb"


def check_patterns(page):
    accuracy = {int(columns): float(value) for columns, value in map(str.split, page.printed.splitlines())}
    assert 0.5 < accuracy[4] < 0.65 and accuracy[84] > 0.98
    for text, ends in zip(spelled(page.crf.decode(page.encoder(page.signal)), "ACGT"), page.ends_here, strict=True):
        assert all(text[: stop + 1].endswith("GAT") for stop in (ends > 0.99).nonzero()[:, 0])
    assert page.ends_here.max() > 0.99 and len(page.listed) == 6 and len(page.mined) == 204


def check_tokens(page):
    assert (len(page.crf.patterns), len(page.crf.contexts), page.head.out_features) == (340, 85, 425)
    words = [tuple(map("ACGT".index, pattern)) for pattern in page.crf.patterns]
    every = Frames(4, words, page.potentials[1].detach(), mask=page.mask[1])
    assert page.crf.log_prob(page.potentials, page.tokens, page.mask)[1].item() == pytest.approx(
        every.log_prob([2, 0]), abs=1e-4
    )
    hits = every.expected_hits(every.longest_words)
    assert hits[every.path(page.second.tokens, page.second.frames)] == pytest.approx(max(hits.values()))
    assert page.head.weight.grad.any()


def check_tagging(page):
    patterns, losses, entropies = page.crf.patterns, [], []
    for row, (gold, span) in enumerate([("BIO", slice(0, 2)), ("OB", slice(1, 4))]):
        kept = page.tags[row] != -100
        words = enumerate_rows(patterns, "OBI", page.logits[row, kept], allowed="(O|BI*)*")
        losses.append(words.log_z - words.scores[words.texts.index(gold)])
        assert torch.equal(page.predicted[row, kept], words.tags[words.scores.argmax()])

        every = enumerate_rows(patterns, "OBI", page.logits[row], allowed="(O|BI*)*")
        probabilities, order = every.probabilities.float().topk(5)
        best = every.tags[order[0]]
        assert torch.equal(page.candidates[:, row], every.tags[order])
        assert_same(page.log_probs[:, row], probabilities.log())
        assert_same(page.per_sentence[row], probabilities[0])
        assert_same(page.per_label[row, :, 0], every.marginals[range(5), best].float())
        assert_same(page.per_span[row], every.probabilities[(every.tags == best)[:, span].all(1)].sum().float())
        entropies.append(torch.special.entr(every.probabilities).sum())
    assert_same(page.loss, sum(losses).float() / 2)
    assert torch.equal(page.least_sure_first, torch.stack(entropies).argsort(descending=True))
    assert ("B-PER", "I-PER", "O") in page.upgraded.patterns
    assert Path("marginals.png").read_bytes().startswith(b"\x89PNG")


def check_losses(page):
    partial, margins, hinges = [], [], []
    for row, known in enumerate([2, 5]):
        gold = page.tags[row]
        every = enumerate_rows(page.crf.patterns, "OBI", page.logits[row], allowed="(?!.*OI).*")
        errors = (every.tags != gold).sum(1)
        gold_score = every.scores[errors == 0][0]
        partial.append(every.log_z - every.scores[(every.tags == gold)[:, :known].all(1)].logsumexp(0))
        margins.append((every.scores + page.cost[gold, every.tags].sum(1)).logsumexp(0) - gold_score)
        hinges.append((every.scores + errors).max() - gold_score)
        assert_same(page.log_marginals[row], every.marginals[:, :3].log().float())
        assert_same(page.per_row[row, :3], (every.marginals[:, :3].sum(0) - gold.bincount()).float())
    for loss, rows in (page.partial, partial), (page.softmax_margin, margins), (page.hinge, hinges):
        assert_same(loss, sum(rows).float() / 2)
    for loss in page.hinge, page.class_weighted, page.focal, page.soft, page.distilled:
        (gradient,) = torch.autograd.grad(loss, page.logits, retain_graph=True)
        assert gradient.isfinite().all() and gradient.any()


def check_algorithms(page):
    for row in range(2):
        every = enumerate_rows(page.patterns, "HEC", page.potentials[row])
        assert_same(page.two_best[row], every.scores.topk(2).values)


def check_huggingface(page):
    assert page.columns["labels"] == [[-100, 1, 2, -100, 0, -100], [-100, 0, 1, -100]]
    assert [tag for row in page.windows["labels"] for tag in row if tag != -100] == [1, 2, 0] * 20
    assert page.window_loss.isfinite()
    assert ("O", "B-PER") in page.kept.crf.forbidden and ("O", "I-PER") not in page.kept.crf.forbidden
    assert spelled(page.output.tags, BIO_LETTERS) == ["BIO", "OB"]
    words = page.output.tags != -100
    assert page.output.logits.shape == page.output.potentials.shape == (2, 6, 3)
    assert torch.equal(page.output.logits.argmax(2)[words], page.output.tags[words])
    assert "'eval_accuracy': 1.0" in page.printed
    spans = re.findall(r"'entity_group': '(\w+)'.*?'word': '([\w .]+)'", page.printed)
    assert spans == [("PER", "Ada Moss left Lima in May."), ("PER", "Ada Lovelace"), ("PER", "Grace")]
    for pattern in ("B-PER",), ("B-PER", "I-PER"):
        old, new = (crf.weight[crf.patterns.index(pattern)] for crf in (page.model.crf, page.wider.crf))
        assert old == new != 0
    assert ("B-PER", "I-LOC") in page.wider.crf.forbidden
    assert torch.equal(page.adapted.crf.weight, page.model.crf.weight)

    # The changelog's way to keep the pieces of release 0.1.0.
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.DOTALL)
    old_way = {"torch": torch, "tokenizer": page.tokenizer, "model": page.model, "sentence": page.sentences[0]}
    exec(code, old_way)
    assert torch.equal(old_way["output"].tags[0], page.output.tags[0])


def check_deployment(page):
    tags, tokens = torch.from_numpy(page.tags), torch.from_numpy(page.tokens)
    assert torch.equal(tags == -100, tokens == 0)
    for row, text in zip(tokens, spelled(tags, "ioH"), strict=True):
        potentials = page.model.encoder(row[row != 0])
        every = enumerate_rows(page.model.crf.patterns, "ioH", potentials, allowed="[io]+(H{3,}[io]+)*")
        assert_same(every.scores[every.texts.index(text)], every.scores.max())
    assert torch.equal(torch.export.load("tagger.pt2").module()(tokens, tokens != 0), page.model(tokens, tokens != 0))
    assert (page.loaded.patterns, page.loaded.grammar) == (page.crf.patterns, page.crf.grammar)
    for file in "int8.onnx", "float16.onnx":
        (found,) = page.onnxruntime.InferenceSession(file).run(
            ["tags"], {"tokens": page.tokens, "mask": page.tokens != 0}
        )
        assert ((found == -100) == (page.tokens == 0)).all()
        assert all(re.fullmatch("[io]+(H{3,}[io]+)*", text) for text in spelled(torch.from_numpy(found), "ioH"))


def check_rules(page):
    samples = page.crf.sample(page.emissions, num_samples=2000)
    for tags in page.best, page.safest, samples:
        assert tags.shape[-2:] == (2, 60)
        assert_membranes(tags, "SioH", "(S{5,})?[io]+(H{5,}[io]+)*")
    counts = torch.tensor([float(len(re.findall("iH+o", text))) for text in spelled(samples, "SioH")]).view(2000, 2)
    assert ((page.crossings - counts.mean(0)).abs() < 5 * counts.std(0) / 2000**0.5).all()

    for text in spelled(page.genes.sample(torch.zeros(1, 12, 3), num_samples=200), "NCI"):
        assert re.fullmatch("(N|CCC)*N", text.replace("I", "")) and "IN" not in text, text

    # With the bins' weights at 1, 2, 3 and 4, the score of a row with one helix is the number of its bin.
    with torch.no_grad():
        page.lengths.weight[-4:] = torch.arange(1.0, 5)
    expected = {4: -torch.inf, 5: 1, 14: 1, 15: 2, 19: 2, 20: 3, 24: 3, 25: 4, 40: 4, 41: -torch.inf}
    rows = torch.tensor([[1] + [3] * length + [2] * (42 - length) for length in expected])
    assert page.lengths.distribution(torch.zeros(len(rows), 43, 4)).score(rows).tolist() == list(expected.values())

    with torch.no_grad():
        page.by_length[2, 4], page.by_length[0, 119] = 3, 4
    runs = torch.tensor([[2] * 5 + [0] * 130])
    assert page.durations.distribution(torch.zeros(1, 135, 4)).score(runs).tolist() == [7]

    logs = page.night[0].log_softmax(1)
    ways = [
        torch.tensor([0, 1, 2, 1, 3]).repeat_interleave(torch.tensor([0, *cuts, 12]).diff())
        for cuts in itertools.combinations(range(1, 12), 4)
    ]
    totals = torch.stack([logs[range(12), way].sum() for way in ways])
    assert torch.equal(page.aligned[0], ways[totals.argmax()])
    assert_same(page.order_loss[0], -totals.logsumexp(0))

    def segmentations(start):
        """Each way to cut positions ``start`` to 5 into segments, as a list of (last position, class, length - 1)."""
        if start == 6:
            return [[]]
        firsts = [(start + n, c, n) for c in range(2) for n in range(min(3, 6 - start))]
        return [[first, *rest] for first in firsts for rest in segmentations(first[0] + 1)]

    best = max(segmentations(0), key=lambda segments: sum(page.scores[0][segment] for segment in segments))
    assert page.class_at[0].tolist() == [c for _, c, n in best for _ in range(n + 1)]
    assert page.segment_ends[0].nonzero()[:, 0].tolist() == [last for last, _, _ in best]

    assert re.match("digraph.*doublecircle", page.picture, re.DOTALL)


def check_ctc(page):
    amount, spoken = page.printed.splitlines()[0], page.best.text
    assert re.fullmatch(r"\d{1,4}\.\d\d", amount)
    assert page.word.text == "שמר"
    assert page.fields["size"] in ("SMALL", "MEDIUM", "LARGE") and page.fields["drink"] in spoken
    assert page.answer is None  # The stand-in for the model is random.
    assert page.characters == ["", *"0123456789.\u3000\uff11", " "]
    assert re.fullmatch(r"[0-9]{1,4}\.[0-9]{2}", page.merged) and page.merged == page.price.text


def check_words(page):
    assert page.lm.words == {"A", "SMALL", "LATTE", "I'D", "LIKE", "MOCHA"}
    printed = [line.split() for line in page.printed.splitlines()]
    assert [line[0] for line in printed] == page.best.text.split() != []
    times = [float(time) for line in printed for time in line[1:3]]
    assert times == sorted(times) and times[-1] <= 1 and all(0 <= float(line[3]) <= 1 for line in printed)
    assert len({tuple(one.text.split()) for one in page.hypotheses}) == 5
    assert {*page.hypotheses[0].text.split()} <= page.lm.words | {"FLAT", "WHITE", "CORTADO"}
    assert [word.text for word in page.aligned.words] == ["A", "SMALL", "CORTADO"]
    assert page.loss > 0 and page.menu.weight.grad.ne(0).all()


def check_lightning(page):
    from patterncrf_training.cli import main

    assert page.scores["test_accuracy"] > 0.95 and page.predicted[0].shape == (50, 24)
    assert page.edits["test_edit_rate"] < 0.2
    guide = ROOT / "docs/guides/lightning.md"
    (config,), (commands,) = (re.findall(f"```{kind}\n(.*?)```", guide.read_text(), re.S) for kind in ("yaml", "sh"))
    Path("my_task.py").write_text(snippets(guide)[0])
    Path("task.yaml").write_text(config)
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there.
        assert [main(command.split()[1:]) for command in commands.splitlines()] == [0] * 4
    reloaded = page.LabellingModule.load_from_checkpoint("run/best.ckpt")
    signal, tags = page.made_up(50, seed=2).tensors
    assert (reloaded(signal) == tags).float().mean() > 0.95
    written = [json.loads(line) for line in Path("predictions.jsonl").read_text().splitlines()]
    assert written == reloaded.model.names(reloaded(signal))


def check_signals(page):
    assert torch.equal(page.predicted, page.crf.decode(page.potentials[None])[0])
    assert (page.predicted == page.tags).float().mean() > 0.9 > (page.potentials.argmax(1) == page.tags).float().mean()
    assert len(page.guess) > 0 and len(page.live.pending) <= 5 and page.chances.sum().item() == pytest.approx(1)
    assert 0.5 < page.log_temperature.exp() < 2 and page.low < page.high and Path("signal.png").stat().st_size
    assert len(page.confidences) == len(page.runs) and sum(page.confidences) > 0.8 * len(page.runs)
    for grammar in ("a+ | b+", "a* b*"):
        crf = torch_patterncrf.PatternCRF(torch_patterncrf.PatternSet("ab"), grammar=grammar)
        assert len(crf.stream().push(torch.randn(500, 2) + torch.tensor([0, 3]))) < 10


PAGE_CHECKS = {
    "README.md": check_readme,
    "docs/tutorial.md": check_tutorial,
    "docs/guides/ctc.md": check_ctc,
    "docs/guides/deployment.md": check_deployment,
    "docs/guides/huggingface.md": check_huggingface,
    "docs/guides/lightning.md": check_lightning,
    "docs/guides/losses.md": check_losses,
    "docs/guides/patterns.md": check_patterns,
    "docs/guides/rules.md": check_rules,
    "docs/guides/signals.md": check_signals,
    "docs/guides/tagging.md": check_tagging,
    "docs/guides/tokens.md": check_tokens,
    "docs/guides/words.md": check_words,
    "docs/reference/algorithms.md": check_algorithms,
}
"""Each takes the variables that the page's snippets leave behind, and their output as ``printed``."""


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page) or page_name(page) in PAGE_CHECKS], ids=page_name
)
def test_snippets_compute_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    name = page_name(page)
    assert name in PAGE_CHECKS, f"{name} has snippets: add a check of their results to PAGE_CHECKS"
    monkeypatch.chdir(tmp_path)
    if name == "docs/guides/huggingface.md":
        pytest.importorskip("tiny_encoders").save_page_models()
    if name in ("docs/guides/ctc.md", "docs/guides/words.md"):
        pytest.importorskip("tiny_encoders").save_speech_files()
        Path("sentences.txt").write_text("A small latte.\nI'd like a mocha!\n")
    namespace = {"__name__": "snippet"}
    for code in snippets(page):
        exec(compile(code, str(page), "exec"), namespace)
    PAGE_CHECKS[name](SimpleNamespace(**namespace, printed=capsys.readouterr().out))


def test_the_weighted_losses_are_those_of_a_softmax_over_the_possible_labels():
    (code,) = [code for code in snippets(ROOT / "docs/guides/losses.md") if "label_log_marginals" in code]
    logits, tags, functional = torch.randn(2, 5, 3, requires_grad=True), torch.randint(2, (2, 5)), torch.nn.functional
    dist = torch_patterncrf.PatternCRF(torch_patterncrf.PatternSet(3), forbidden=[(2,)]).distribution(logits)
    found = {"torch": torch, "functional": functional, "tags": tags, "dist": dist}
    exec(code, found)
    scores = logits[..., :2].transpose(1, 2)
    expected = {
        "class_weighted": functional.cross_entropy(scores, tags, weight=torch.tensor([0.2, 1.0])),
        "per_token": functional.cross_entropy(scores, tags, reduction="none"),
        "soft": functional.cross_entropy(scores, found["soft_labels"][..., :2].transpose(1, 2)),
    }
    torch.testing.assert_close({name: found[name] for name in expected}, expected)
    assert torch.autograd.grad(found["soft"], logits)[0].isfinite().all()
