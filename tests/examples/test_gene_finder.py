"""The gene finder of examples/, on made-up loci."""

import gzip
import importlib
import random
import sys
from pathlib import Path

import pytest
import torch

FIRST, SECOND, INTRON = "ATGGCTGCAG", "CTGCTGCTGCC", "GT" + "T" * 42 + "AG"
FLANK = "CCTCCTCCTC"
# The intron splits the fourth codon. With the stop codon, the exons are 11..20 and 67..80 of 90 bases.
FORWARD = FLANK + FIRST + INTRON + SECOND + "TAA" + FLANK
REVERSE = FORWARD[::-1].translate(str.maketrans("ACGT", "TGCA"))


@pytest.fixture
def finder(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("gene_finder")


@pytest.fixture
def genbank(finder):
    return importlib.import_module("genbank")


def record(bases, *locations):
    lines = [f"LOCUS       made_up   {len(bases)} bp  DNA", "FEATURES             Location/Qualifiers"]
    for location in locations:
        lines += ["     CDS             " + location.replace(",", ",\n" + " " * 21), " " * 21 + '/note="CDS 1..9"']
    rows = [f"{at + 1:9} {bases[at : at + 60].lower()}" for at in range(0, len(bases), 60)]
    return "\n".join([*lines, "ORIGIN", *rows, "//", ""])


@pytest.fixture
def load(genbank, tmp_path):
    def read(text):
        (tmp_path / "loci.gb").write_bytes(text.encode() if isinstance(text, str) else text)
        return genbank.read(tmp_path / "loci.gb")

    return read


HELD = record(FORWARD, "join(11..20,67..80)") + record(REVERSE, "complement(join(11..24,71..80))")
LEFT_OUT = record(FORWARD, "join(11..20,67..77)") + record(REVERSE, "join(complement(71..80),complement(14..24))")


@pytest.mark.parametrize(("text", "without_stop"), [(HELD, False), (LEFT_OUT, True)], ids=["held", "left out"])
def test_both_conventions_give_the_same_labels(finder, genbank, load, text, without_stop):
    loci = load(text)
    assert genbank.leaves_out_stop(loci) is without_stop
    _, tags, flaws = finder.training_text(loci)
    gene = "ABCABCABCA" + "I" * 46 + "BCABCABCABC"
    assert "".join(finder.LABELS[tag] for tag in tags).strip("x") == gene + "x" * 27 + gene[::-1].lower()
    assert not flaws


def test_a_file_reads_the_same_however_it_was_saved(load):
    saved = [HELD.replace("\n", "\r\n"), "\ufeff" + HELD, HELD.encode("utf-16"), gzip.compress(HELD.encode())]
    assert [load(text) for text in [*saved, HELD.replace("cctc", "CCTC")]] == [load(HELD)] * 5
    assert load(record("ACGTRYN"))[0].bases == "ACGTNNN"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (">fasta\nACGT", "no line that starts with LOCUS"),
        (HELD[:-9], "no sequence"),
        (HELD.replace("90 bp", "9 bp"), "90"),
    ],
)
def test_a_damaged_file_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


@pytest.mark.parametrize(
    "location", ["join(1..9,X1.1:5..9)", "join(1..9,complement(20..29))", "80..99", "join(9..20,1..5)"]
)
def test_a_location_that_is_no_gene_here_is_counted(load, location):
    (locus,) = load(record(FORWARD, location))
    assert (locus.genes, locus.unread) == ((), 1)


@pytest.mark.parametrize(
    ("bases", "location", "reason"),
    [
        (FORWARD, "join(<11..20,67..80)", "partial"),
        (FORWARD, "join(14..20,67..80)", "no ATG"),
        (FORWARD, "join(11..20,68..80)", "no open reading frame"),
        (FORWARD.replace("ATGGCT", "ATGTAG"), "join(11..20,67..80)", "no open reading frame"),
        (FORWARD.replace("GTT", "ATT"), "join(11..20,67..80)", "splice site"),
        (FORWARD.replace("T" * 42, "T" * 12), "join(11..20,37..50)", "short intron"),
    ],
)
def test_a_gene_that_breaks_the_rules_is_counted_and_cut_out(finder, load, bases, location, reason):
    _, tags, flaws = finder.training_text(load(HELD + record(bases, location)))
    assert [(name.startswith(reason), count) for name, count in flaws.items()] == [(True, 1)]
    assert len(tags) - len(finder.training_text(load(HELD))[1]) <= 24


def test_of_overlapping_genes_the_longest_is_learned(genbank, load):
    (locus,) = load(record(FORWARD.replace("ATGGCT", "ATGATG"), "join(14..20,67..80)", "join(11..20,67..80)"))
    kept, left_out = genbank.usable_genes(locus, False, 40, 3)
    assert ([gene.exons for gene in kept], list(left_out.values())) == (
        [((10, 20), (66, 77))],
        ["overlaps a longer CDS"],
    )


def test_scores_need_the_strand_and_both_ends(genbank, load):
    gene = genbank.Gene(((10, 20), (66, 80)))
    found = genbank.score(load(HELD), [[gene, genbank.Gene(((10, 21),))], [genbank.Gene(((10, 24), (70, 80)))]])
    assert [found[name] for name in ("Exons annotated", "Exons predicted", "Exons right", "Genes whole")] == [
        4,
        5,
        2,
        1,
    ]
    assert found["Exon F1, %"] == pytest.approx(400 / 9)


@pytest.mark.parametrize("frame", [True, False])
def test_only_the_grammar_carries_the_frame_and_any_crop_of_a_gene_passes(finder, frame):
    crf = finder.GeneFinder(torch.zeros(5**5, 4), frame).crf

    def allowed(rows):
        tags = torch.tensor([[finder.LABELS.index(label) for label in row] for row in rows])
        return crf.distribution(torch.zeros(*tags.shape, 9)).log_prob(tags).isfinite().tolist()

    intron = "I" * 40
    gene = f"xxABCA{intron}BCAB{intron}CABC{intron}ABCxx"
    text = gene + gene[::-1].lower()
    for width in 3, 50:
        assert all(allowed([text[at : at + width] for at in range(len(text) - width)]))
    shifted = f"xABCA{intron}CABCx"
    assert allowed([shifted, shifted[::-1].lower()]) == [not frame] * 2


def test_predictions_are_legal_genes_and_mirror_with_the_strand(finder, genbank):
    torch.manual_seed(0)
    model = finder.GeneFinder(torch.randn(5**5, 4)).eval()
    torch.nn.init.normal_(model.encoder.head.weight, std=2)
    bases = "".join(random.Random(0).choices("ACGT", k=1500))
    genes, marginals = finder.predict([model], bases)
    assert {gene.forward for gene in genes} == {True, False}
    assert {genbank.flaw(gene, bases, 40, 3) for gene in genes} == {None}
    mirrored, mirrored_marginals = finder.predict([model], genbank.reverse_complement(bases))
    assert [gene.mirrored(len(bases)) for gene in reversed(mirrored)] == genes
    torch.testing.assert_close(mirrored_marginals.flip(0)[:, [0, 5, 6, 7, 8, 1, 2, 3, 4]], marginals, atol=1e-3, rtol=0)


def test_the_script_learns_a_gene_and_scores_it_with_its_stop_codon(finder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("train.gb").write_text(LEFT_OUT * 4)
    Path("test.gb").write_text(
        HELD + record(FORWARD + REVERSE, "join(11..20,67..80)", "complement(join(101..114,161..170))")
    )
    monkeypatch.setattr(finder, "CROP", 96)
    monkeypatch.setattr(finder, "MODELS", 2)
    monkeypatch.setattr(
        sys, "argv", ["gene_finder.py", "train.gb", "test.gb", "--steps", "25", "--picture", "gene.png"]
    )
    finder.main()
    assert "Genes predicted: 4\nGenes whole: 4\n" in capsys.readouterr().out
    assert Path("gene.png").read_bytes().startswith(b"\x89PNG")
