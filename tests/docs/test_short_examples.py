"""The examples that need no data run as written. Each has a function in ``EXAMPLE_CHECKS`` that checks its output."""

import ast
import itertools
import re
import runpy
import sys
from types import SimpleNamespace

import pytest
from manual import BIO_LETTERS, ROOT, VALID_BIO, enumerate_rows, spelled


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
    strongest = {"".join(labels): float(weight) for weight, *labels in map(str.split, lines[2:])}
    assert len(strongest) == 4 and strongest["xxxo"] > 1 and strongest["xxxxo"] < -1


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
    "activity.py": "tests/examples/test_activity.py",
    "basecalling.py": "tests/examples/test_basecalling.py",
    "coffee_orders.py": "tests/examples/test_ctc_speech.py",
    "ctc_baseline.py": "tests/examples/test_basecalling.py",
    "ctc_receipts.py": "tests/examples/test_ctc_receipts.py",
    "ctc_speech.py": "tests/examples/test_ctc_speech.py",
    "ctc_trials.py": "tests/examples/test_ctc_receipts.py",
    "genbank.py": "tests/examples/test_gene_finder.py",
    "gene_finder.py": "tests/examples/test_gene_finder.py",
    "membrane_topology.py": "tests/examples/test_membrane_topology.py",
    "nanopore_calls.py": "tests/examples/test_basecalling.py",
    "protein_structure.py": "tests/examples/test_protein_structure.py",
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
