"""The README, the docs and the examples run as written, and compute what they say.

Each page with snippets has a function in ``PAGE_CHECKS``, and each example has one in ``EXAMPLE_CHECKS``. The expected
values come from Python's ``re`` or from enumerating every labelling, not from the library.
"""

import ast
import itertools
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import matplotlib
import pytest
import torch
from torch.testing import assert_close

import torch_patterncrf
from torch_patterncrf import END, START

matplotlib.use("agg")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)

# Valid BIO, with one character for each label: B and I for the first type, b and i for the second.
BIO_LETTERS, VALID_BIO = "OBIbi", "(O|BI*|bi*)*"


def snippets(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def spelled(tags, letters):
    """Each row of labels as a string, without its masked positions."""
    return ["".join(letters[tag] for tag in row if tag != -100) for row in tags.flatten(0, -2).tolist()]


def enumerate_rows(patterns, letters, potentials, *, weight=0, allowed=".*"):
    """Every labelling of one row that matches ``allowed``, for a set of words and ``[time, columns]`` potentials.

    Returns:
        ``tags`` ``[labellings, time]``, their ``texts`` and ``scores``, ``log_z``, their ``probabilities``, and the
        ``marginals`` ``[time, patterns]``.
    """
    time = len(potentials)
    texts = [text for text in map("".join, itertools.product(letters, repeat=time)) if re.fullmatch(allowed, text)]
    tags = torch.tensor([list(map(letters.index, text)) for text in texts])
    ends_here = torch.zeros(len(texts), time, len(patterns), dtype=torch.float64)
    for column, pattern in enumerate(patterns):
        word = torch.tensor([patterns.labels.index(label) for label in pattern if label not in (START, END)])
        for stop in range(len(word), time + 1):
            if (pattern[0] != START or stop == len(word)) and (pattern[-1] != END or stop == time):
                ends_here[:, stop - 1, column] = (tags[:, stop - len(word) : stop] == word).all(1)
    wide = torch.nn.functional.pad(potentials, (0, len(patterns) - potentials.shape[1]))
    scores = (ends_here * (wide + weight).detach()).sum((1, 2))
    probabilities = scores.softmax(0)
    marginals = torch.einsum("n,ntk->tk", probabilities, ends_here)
    return SimpleNamespace(
        tags=tags,
        texts=texts,
        scores=scores,
        log_z=scores.logsumexp(0),
        probabilities=probabilities,
        marginals=marginals,
    )


def assert_same(actual, expected):
    """Equal to the precision of the less precise of the two."""
    assert_close(actual, expected, check_dtype=False)


def assert_membranes(tags, letters, grammar):
    for text in spelled(tags, letters):
        assert re.fullmatch(grammar, text) and not re.search("iH+i|oH+o", text), text


def check_readme(page):
    losses = []
    for row, (length, gold) in enumerate([(4, "BIOb"), (2, "bi")]):
        every = enumerate_rows(page.crf.patterns, BIO_LETTERS, page.logits[row, :length], allowed=VALID_BIO)
        losses.append(every.log_z - every.scores[every.texts.index(gold)])
        assert page.predicted[row].tolist() == every.tags[every.scores.argmax()].tolist() + [-100] * (4 - length)
        observed = torch.eye(5)[page.tags[row, :length]]
        assert_same(page.logits.grad[row, :length], (every.marginals[:, :5] - observed).float() / 2)
    assert_same(page.loss, sum(losses).float() / 2)
    assert not page.logits.grad[~page.mask].any()

    assert re.fullmatch(r"\d{1,4}\.\d\d", page.amount.text) and len(page.amount.frames) == len(page.amount.text)

    assert page.topology.shape == (4, 20) and page.marginals.shape == page.potentials.shape == (4, 20, 5)
    assert_same(page.marginals[..., :3].sum(2), torch.ones(4, 20))
    assert "H" in "".join(spelled(page.topology, "ioH"))
    assert_membranes(page.topology, "ioH", "[io]+(H{5,}[io]+)*")
    assert_membranes(page.membrane.sample(page.potentials, num_samples=50), "ioH", "[io]+(H{5,}[io]+)*")


def check_api(page):
    assert list(page.patterns) == [*zip("HEC"), tuple("HHHH"), tuple("ECE"), (START, "C"), ("C", END)]
    losses = page.crf(page.potentials, page.tags, reduction="none")
    for row in range(2):
        every = enumerate_rows(page.patterns, "HEC", page.potentials[row], allowed="(?!.*HE).*")
        scores, order = every.scores.topk(3)
        assert torch.equal(page.best[:, row], every.tags[order])
        assert_same(page.log_probs[:, row], (scores - every.log_z).float())
        assert_same(losses[row], (every.log_z - every.scores[every.texts.index("CCCCCC")]).float())


def check_algorithms(page):
    assert page.samples.shape == (100, 2, 10) and page.samples.unique().tolist() == [0, 1, 2]
    for row in range(2):
        every = enumerate_rows(page.patterns, "HEC", page.potentials[row])
        assert_same(page.log_z[row], every.log_z)
        assert_same(page.marginals[row], every.marginals)
        assert_same(page.two_best[row], every.scores.topk(2).values)
        assert torch.equal(page.tags[row], every.tags[every.scores.argmax()])


def check_genes(page):
    # Both strands' codons, once the introns are spliced out.
    for text in spelled(page.crf.sample(torch.zeros(1, 11, 9), num_samples=200), page.labels):
        assert re.fullmatch("(x|ABC|cba)*", re.sub("[Ii]", "", text)), text
    # With no scores, every allowed row is as likely as any other. A codon with n intron bases has C(n + 2, 2) forms.
    rows = [1]
    for length in range(1, 12):
        rows.append(rows[-1] + 2 * sum((n + 2) * (n + 1) // 2 * rows[length - 3 - n] for n in range(length - 2)))
    assert_same(page.in_frame, -torch.tensor(float(rows[11])).log())
    assert page.shifted == -torch.inf


def check_huggingface(page):
    assert page.columns["labels"] == [[-100, 1, 2, -100, 0, -100], [-100, 0, 1, -100]]
    assert [(span["entity_group"], span["word"]) for span in page.found] == [("PER", "Ada Moss left Lima in May.")]
    assert [tag for row in page.windows["labels"] for tag in row if tag != -100] == [1, 2, 0] * 20
    assert page.window_loss.isfinite() and torch.equal(page.old_way.tags[0], page.output.tags[0])
    assert ("O", "I-PER") in page.kept.crf.forbidden and ("O", "B-PER") not in page.kept.crf.forbidden
    assert ("O", "B-PER") in page.iob1_model.crf.forbidden and ("O", "I-PER") not in page.iob1_model.crf.forbidden
    assert spelled(page.output.tags, BIO_LETTERS) == ["BIO", "OB"]
    words = page.output.tags != -100
    assert page.output.logits.shape == page.output.potentials.shape == (2, 6, 3)
    assert torch.equal(page.output.logits.argmax(2)[words], page.output.tags[words])
    assert "'eval_accuracy': 1.0" in page.printed
    spans = re.findall(r"'entity_group': '(\w+)'.*?'word': '([\w .]+)'", page.printed)[1:]
    assert spans == [("PER", "Ada Lovelace"), ("PER", "Grace")]
    for pattern in ("B-PER",), ("B-PER", "I-PER"):
        old, new = (crf.weight[crf.patterns.index(pattern)] for crf in (page.model.crf, page.wider.crf))
        assert old == new != 0
    assert ("B-PER", "I-LOC") in page.wider.crf.forbidden
    assert torch.equal(page.adapted.crf.weight, page.model.crf.weight)


def check_onnx(page):
    tags, tokens = torch.from_numpy(page.tags), torch.from_numpy(page.tokens)
    assert torch.equal(tags == -100, tokens == 0)
    for row, text in zip(tokens, spelled(tags, "ioH"), strict=True):
        potentials = page.model.encoder(row[row != 0])
        every = enumerate_rows(page.model.crf.patterns, "ioH", potentials, allowed="[io]+(H{3,}[io]+)*")
        assert_same(every.scores[every.texts.index(text)], every.scores.max())


def check_recipes(page):
    patterns, strict_rules = page.crf.patterns, "(?!.*(IIII|BBB))(O|BI*)*"
    assert ("B-PER", "I-PER", "I-PER", "O") in page.mined and ("I-PER", "B-PER") not in page.mined
    assert len(page.wider.weight) == 5 + 5**2 + 5**3
    assert page.draws.shape == (100, 2, 5)
    assert all(re.fullmatch(strict_rules, text) for text in spelled(page.draws, "OBI"))
    entropies, hinges = [], []
    for row, span in enumerate([slice(0, 2), slice(1, 4)]):
        strict = enumerate_rows(patterns, "OBI", page.logits[row], allowed=strict_rules)
        probabilities, order = strict.probabilities.float().topk(5)
        best = strict.tags[order[0]]
        assert torch.equal(page.candidates[:, row], strict.tags[order])
        assert_same(page.log_probs[:, row], probabilities.log())
        assert_same(page.per_sentence[row], probabilities[0])
        assert_same(page.per_label[row, :, 0], strict.marginals[range(5), best].float())
        assert_same(page.per_span[row], strict.probabilities[(strict.tags == best)[:, span].all(1)].sum().float())
        entropies.append(torch.special.entr(strict.probabilities).sum())

        free = enumerate_rows(patterns, "OBI", page.logits[row])
        errors = (free.tags != page.tags[row]).sum(1)
        hinges.append((free.scores + errors).max() - free.scores[errors == 0][0])
        assert_same(page.per_row[row, :3], (free.marginals[:, :3].sum(0) - page.tags[row].bincount()).float())
    assert torch.equal(page.least_sure_first, torch.stack(entropies).argsort(descending=True))
    assert_same(page.hinge, torch.stack(hinges).mean().float())
    assert page.per_member.shape == (4,) and page.student.weight.grad.any()
    assert page.loaded.patterns == patterns
    assert Path("marginals.png").read_bytes().startswith(b"\x89PNG")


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

    assert re.fullmatch(r"AutomatonSize\(states=\d+, arcs=\d+, gates=\d+\)\n", page.printed)
    assert re.match("digraph.*doublecircle", Path("rules.dot").read_text(encoding="utf-8"), re.DOTALL)


def check_text(page):
    amount, spoken = page.printed.splitlines()[:2]
    assert re.fullmatch(r"\d{1,4}\.\d\d", amount) and spoken == page.best.text
    assert page.vocabulary[:6] == ["", "", "", "", " ", "A"]
    assert page.fields["size"] in ("SMALL", "MEDIUM", "LARGE") and page.fields["drink"] in spoken.split()
    assert [word for word, _, _ in page.words] == spoken.split()
    times = [time for _, *both in page.words for time in both]
    assert times == sorted(times) and 0 <= times[0] < times[-1] <= 1
    assert page.answer is None  # The stand-in for the model is random.
    assert page.loss > 0 and page.boosted.weight.grad[0] < 0
    assert page.characters == ["", *"0123456789.\u3000\uff11", " "]
    assert re.fullmatch(r"[0-9]{1,4}\.[0-9]{2}", page.exported) and page.exported == page.price.text


PAGE_CHECKS = {
    "README.md": check_readme,
    "algorithms.md": check_algorithms,
    "api.md": check_api,
    "genes.md": check_genes,
    "huggingface.md": check_huggingface,
    "onnx.md": check_onnx,
    "recipes.md": check_recipes,
    "rules.md": check_rules,
    "text.md": check_text,
}
"""Each takes the variables that the page's snippets leave behind, and their output as ``printed``."""


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page) or page.name in PAGE_CHECKS], ids=lambda page: page.name
)
def test_snippets_compute_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    assert page.name in PAGE_CHECKS, f"{page.name} has snippets: add a check of their results to PAGE_CHECKS"
    monkeypatch.chdir(tmp_path)
    if page.name == "huggingface.md":
        pytest.importorskip("tiny_encoders").save_page_models()
    if page.name == "text.md":
        pytest.importorskip("tiny_encoders").save_speech_files()
    namespace = {"__name__": "snippet"}
    for code in snippets(page):
        exec(compile(code, str(page), "exec"), namespace)
    PAGE_CHECKS[page.name](SimpleNamespace(**namespace, printed=capsys.readouterr().out))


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


def check_cross_check(lines, script):
    agreement = re.fullmatch(r"autograd and Algorithm 3 differ by at most (\S+); recomputations: \[\]", lines[0])
    assert float(agreement[1]) < 1e-7
    assert lines[1:3] == ["gradcheck of the layer: True", "gradcheck of Algorithm 1: True"]
    place = re.fullmatch(r"without the weight: .* row (\d), position (\d), pattern (\d) .*", lines[3])
    values = re.findall(r"gives (\S+)", lines[3])
    row, position, pattern = map(int, place.groups())
    kept = script.potentials[row, script.mask[row]]
    for value, weight in zip(values, [script.crf.weight, 0], strict=True):
        every = enumerate_rows(script.patterns, "HEC", kept, weight=weight)
        assert float(value) == pytest.approx(every.marginals[position, pattern].item())


def check_entity_confidence(lines, script):
    every = enumerate_rows(script.crf.patterns, BIO_LETTERS, script.logits[0], allowed=VALID_BIO)
    person, place = (
        every.probabilities[[bool(re.fullmatch(entity, text)) for text in every.texts]].sum()
        for entity in ("BI[^I]..", "...bi")
    )
    assert lines == [f"PER Ada Lovelace: {person:.2f}", f"LOC Kensington Gardens: {place:.2f}"]


def check_from_pytorch_crf(lines, script):
    # The chain has 5 labels, 25 pairs, 5 starts and 5 ends. The rest are the longer n-grams, anchored or not.
    mined = set()
    for text in spelled(script.tags.masked_fill(~script.mask, -100), "01234"):
        stretches = (f"^{text}$"[start:stop] for start, stop in itertools.combinations(range(len(text) + 3), 2))
        mined |= {stretch for stretch in stretches if len(stretch) > 2 and len(stretch.strip("^$")) <= 4}
    (line,) = lines
    assert line.startswith(f"same predictions, now from PatternCRF(num_labels=5, num_patterns={40 + len(mined)}, ")


def check_huggingface_subwords(lines, script):
    (span,) = ast.literal_eval(lines[-1])
    assert 0.9 < span.pop("score") <= 1
    assert span == {"entity_group": "PER", "word": "Ada Lovelace", "start": 0, "end": 12}


def check_partial_labels(lines, script):
    (line,) = lines
    accuracy = float(line.removeprefix("accuracy on the tags that it never saw: "))
    # The features alone are far too noisy, so the layer must have learned the cycle.
    assert (script.features.argmax(2) == script.tags).float().mean() < 0.7 and 0.95 < accuracy <= 1
    assert script.crf.weight[3:12].view(3, 3).argmax(1).tolist() == [1, 2, 0]


def check_quickstart(lines, script):
    found = [re.fullmatch(r"patterns of up to (\d) labels: accuracy (\S+)", line).groups() for line in lines[:2]]
    accuracy = {int(length): float(value) for length, value in found}
    each_alone = ((script.test_features[..., 0] > 0.5) == script.test_tags).float().mean()
    assert each_alone < accuracy[2] < accuracy[5] - 0.05
    strongest = ast.literal_eval(lines[2].removeprefix("strongest: "))
    assert len(strongest) == 4 and dict(strongest)["xxxo"] > 1 and dict(strongest)["xxxxo"] < -1


EXAMPLE_CHECKS = {
    "cross_check.py": check_cross_check,
    "entity_confidence.py": check_entity_confidence,
    "from_pytorch_crf.py": check_from_pytorch_crf,
    "huggingface_subwords.py": check_huggingface_subwords,
    "partial_labels.py": check_partial_labels,
    "quickstart.py": check_quickstart,
}
"""Each takes the lines that the example printed, and the variables that it left behind."""

TESTED_ELSEWHERE = {
    "coffee_orders.py": "tests/examples/test_ctc_speech.py",
    "ctc_receipts.py": "tests/examples/test_ctc_receipts.py",
    "ctc_speech.py": "tests/examples/test_ctc_speech.py",
    "ctc_trials.py": "tests/examples/test_ctc_receipts.py",
    "genbank.py": "tests/examples/test_gene_finder.py",
    "gene_finder.py": "tests/examples/test_gene_finder.py",
    "membrane_topology.py": "tests/examples/test_membrane_topology.py",
    "protein_structure.py": "tests/training/test_evidence_scripts.py",
}
"""The examples that need data files, and the tests that make such files for them."""


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example_prints_the_right_results(script, capsys, monkeypatch):
    if script.name in TESTED_ELSEWHERE:
        assert re.search(rf"\b{script.stem}\b", (ROOT / TESTED_ELSEWHERE[script.name]).read_text(encoding="utf-8"))
        return
    assert script.name in EXAMPLE_CHECKS, f"add a check of what {script.name} prints to EXAMPLE_CHECKS"
    monkeypatch.setattr(sys, "argv", [str(script)])
    variables = runpy.run_path(str(script), run_name="__main__")
    EXAMPLE_CHECKS[script.name](capsys.readouterr().out.splitlines(), SimpleNamespace(**variables))


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


def public_names(module, *, members=True):
    """The names in ``__all__``, those of the modules among them and, with ``members``, those of the classes."""
    for name in module.__all__:
        yield name
        value = getattr(module, name)
        if isinstance(value, ModuleType):
            yield from public_names(value, members=members)
        elif members and isinstance(value, type):
            yield from (member for member in vars(value) if not member.startswith("_"))


def test_every_public_name_is_written_as_code_in_the_docs():
    import patterncrf_training

    from torch_patterncrf import hf

    names = {"__version__", "hf", "set_crf", "from_encoder", "from_classifier", *public_names(torch_patterncrf)}
    # The members of their classes are mostly hooks that transformers and Lightning call.
    names |= {*public_names(hf, members=False), *public_names(patterncrf_training, members=False)}
    names -= {"forward", "extra_repr", "get_extra_state", "set_extra_state", "arg_constraints", "support"}  # torch's
    code = []
    for page in PAGES:
        code += FENCED.findall(page.read_text(encoding="utf-8")) + re.findall("`([^`]+)`", prose(page))
    assert sorted(names - set(re.findall(r"\w+", " ".join(code)))) == []


def test_a_build_reads_the_version_from_the_package_without_importing_it():
    pytest.importorskip("setuptools", minversion="77")
    script = (
        "import sys; sys.modules['torch'] = sys.modules['torch_patterncrf'] = None\n"  # importing either now fails
        "from setuptools.config.pyprojecttoml import read_configuration\n"
        "project = read_configuration('pyproject.toml')['project']\n"
        "print(project['version'], *project['dynamic'])"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == [torch_patterncrf.__version__, "version"], result.stderr
    assert re.fullmatch(r"\d+\.\d+\.\d+", torch_patterncrf.__version__)
