"""Helpers for gene_finder.py: read the genes of a GenBank file, check them, and compare predictions with them.

A CDS is the GenBank feature that lists a gene's coding exons.
"""

import gzip
import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

STOPS = ("TAA", "TAG", "TGA")
COMPLEMENT = str.maketrans("ACGT", "TGCA")

Span = tuple[int, int]
"""The start and stop of a stretch of bases, as in a slice."""


class Gene(NamedTuple):
    """The coding part of a gene. It is ``partial`` if the annotation marks an end as unknown."""

    exons: tuple[Span, ...]
    """The coding exons from left to right, whatever the strand."""
    forward: bool = True
    partial: bool = False

    @property
    def span(self) -> Span:
        return self.exons[0][0], self.exons[-1][1]

    @property
    def introns(self) -> list[Span]:
        return [(left[1], right[0]) for left, right in itertools.pairwise(self.exons)]

    def mirrored(self, length: int) -> "Gene":
        """The same gene as it lies on the reverse complement of a locus of this length."""
        exons = tuple((length - stop, length - start) for start, stop in reversed(self.exons))
        return Gene(exons, not self.forward, self.partial)

    def extended(self, bases: int) -> "Gene":
        """The gene with this many more coding bases at its 3' end, or with fewer if ``bases`` is negative."""
        if not self.forward:
            return self.mirrored(0).extended(bases).mirrored(0)
        *others, (start, stop) = self.exons
        if others and stop + bases <= start:
            return self._replace(exons=tuple(others)).extended(stop + bases - start)
        return self._replace(exons=(*others, (start, stop + bases)))

    def coding(self, bases: str) -> str:
        """The gene's exons, cut from the locus's ``bases`` and joined in the direction in which it is read."""
        spliced = "".join(bases[max(start, 0) : stop] for start, stop in self.exons)
        return spliced if self.forward else reverse_complement(spliced)


class Locus(NamedTuple):
    """One record of a GenBank file: a stretch of DNA and the genes annotated on it."""

    name: str
    bases: str
    """The sequence, in the letters A, C, G and T, with N for any other letter."""
    genes: tuple[Gene, ...]
    unread: int = 0
    """The number of CDS features left out of ``genes``, because their exons do not lie in order on one strand here."""


def reverse_complement(bases: str) -> str:
    return bases.translate(COMPLEMENT)[::-1]


def parse_location(text: str, length: int) -> Gene | None:
    """The gene at a GenBank location such as ``complement(join(1..9,50..70))``, in a locus of ``length`` bases.

    The result is None for a location that mixes strands, leaves the locus or goes back on itself.
    """
    whole = re.fullmatch(r"complement\((.*)\)", text)
    inner = re.sub(r"^(?:join|order)\((.*)\)$", r"\1", whole[1] if whole else text)
    exons, strands = [], set()
    for part in inner.split(","):
        if not (match := re.fullmatch(r"(complement\()?[<>]?(\d+)(?:\.\.[<>]?(\d+))?>?(?(1)\))", part)):
            return None
        exons.append((int(match[2]) - 1, int(match[3] or match[2])))
        strands.add(bool(match[1]))
    if strands == {True}:
        exons.reverse()
    ends = [end for exon in exons for end in exon]
    if len(strands) > 1 or ends != sorted(ends) or ends[0] < 0 or ends[-1] > length or any(a == b for a, b in exons):
        return None
    return Gene(tuple(exons), forward=strands == {bool(whole)}, partial="<" in text or ">" in text)


def read(path: str | Path) -> list[Locus]:
    """The loci of a file, which may be gzipped. A CDS that is given twice counts once."""
    data = Path(path).read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    loci = []
    for record in re.split(r"^LOCUS\b", "\n".join(text.expandtabs().splitlines()), flags=re.MULTILINE)[1:]:
        name = "".join(record.split()[:1])
        if not (origin := re.search(r"^ORIGIN.*\n([^/]*)//", record, re.MULTILINE)):
            raise ValueError(f"{path}: locus {name} has no sequence between ORIGIN and //")
        bases = re.sub("[^ACGT]", "N", re.sub(r"[\s\d]", "", origin[1]).upper().replace("U", "T"))
        stated = re.match(r".*\s(\d+) bp", record)
        if not bases or (stated and int(stated[1]) != len(bases)):
            raise ValueError(f"{path}: locus {name} has {len(bases)} bases, expected {stated[1] if stated else 'some'}")
        # A location goes on over deeply indented lines, up to the first qualifier.
        features = re.findall(r"^ {1,8}CDS +(.*(?:\n+ {9,}[^/\s].*)*)", record[: origin.start()], re.MULTILINE)
        genes = [parse_location("".join(feature.split()), len(bases)) for feature in features]
        loci.append(Locus(name, bases, tuple(dict.fromkeys(filter(None, genes))), genes.count(None)))
    if not loci:
        raise ValueError(f"{path}: expected a GenBank file, found no line that starts with LOCUS")
    return loci


def leaves_out_stop(loci: Iterable[Locus]) -> bool:
    """Whether these CDS leave out their stop codons: more genes are followed by a stop codon than end in one."""
    votes = [
        (gene.extended(3).coding(locus.bases)[-3:] in STOPS) - (gene.coding(locus.bases)[-3:] in STOPS)
        for locus in loci
        for gene in locus.genes
    ]
    return sum(votes) > 0


def flaw(gene: Gene, bases: str, intron: int, exon: int) -> str | None:
    """The first rule that a gene breaks, or None. The gene must be given without its stop codon.

    ``intron`` and ``exon`` are the shortest lengths that are allowed.
    """
    coding = gene.extended(3).coding(bases)
    stops = [at for at in range(0, len(coding), 3) if coding[at : at + 3] in STOPS]
    introns = [Gene((span,), gene.forward).coding(bases) for span in gene.introns]
    broken = {
        "partial": gene.partial,
        "no ATG": not coding.startswith("ATG"),
        "no open reading frame up to a stop codon": stops != [sum(stop - start for start, stop in gene.exons)],
        "splice site other than GT-AG or GC-AG": any(text[:2] + text[-2:] not in ("GTAG", "GCAG") for text in introns),
        "short intron": any(len(text) < intron for text in introns),
        "short exon": any(stop - start < exon for start, stop in gene.exons),
    }
    return next((rule for rule in broken if broken[rule]), None)


def usable_genes(locus: Locus, without_stop: bool, intron: int, exon: int) -> tuple[list[Gene], dict[Gene, str]]:
    """Divide a locus's genes into those that can be trained on, and the others, each with the reason.

    The usable genes break no rule and do not overlap, so one labelling can hold them all. They are returned without
    their stop codons. ``without_stop`` says whether the annotation leaves those out already.
    """
    kept: list[Gene] = []
    left_out = {}
    for annotated in sorted(locus.genes, key=lambda gene: -len(gene.coding(locus.bases))):
        gene = annotated if without_stop else annotated.extended(-3)
        if reason := flaw(gene, locus.bases, intron, exon):
            left_out[annotated] = reason
        elif any(gene.span[0] <= other.span[1] and other.span[0] <= gene.span[1] for other in kept):
            left_out[annotated] = "overlaps a longer CDS"
        else:
            kept.append(gene)
    return kept, left_out


def score(loci: Sequence[Locus], predictions: Sequence[Sequence[Gene]]) -> dict[str, float]:
    """Compare the predicted genes of each locus with the annotated ones.

    An exon is right if its strand and both its ends are right, and a gene is whole if it has exactly the right exons.
    """
    true = {(i, gene.forward, gene.exons) for i, locus in enumerate(loci) for gene in locus.genes}
    found = {(i, gene.forward, gene.exons) for i, genes in enumerate(predictions) for gene in genes}
    true_exons, found_exons = ({(i, way, e) for i, way, exons in genes for e in exons} for genes in (true, found))
    right = len(true_exons & found_exons)
    return {
        "Exons annotated": len(true_exons),
        "Exons predicted": len(found_exons),
        "Exons right": right,
        "Exon sensitivity, %": 100 * right / max(1, len(true_exons)),
        "Exon precision, %": 100 * right / max(1, len(found_exons)),
        "Exon F1, %": 200 * right / max(1, len(true_exons) + len(found_exons)),
        "Genes annotated": len(true),
        "Genes predicted": len(found),
        "Genes whole": len(true & found),
    }


def draw(path: str, locus: Locus, predicted: Sequence[Gene], marginals: dict[str, list[float]]) -> None:
    """Save a picture of the annotated and the predicted genes above the probabilities of the labels."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    annotated = {(gene.forward, exon) for gene in locus.genes for exon in gene.exons}
    for level, genes in enumerate([predicted, locus.genes]):
        for gene in genes:
            colours = ["C0" if (gene.forward, exon) in annotated else "C3" for exon in gene.exons]
            above.plot(gene.span, [level, level], color="grey", linewidth=1, zorder=0)
            above.broken_barh([(a, b - a) for a, b in gene.exons], (level - 0.2, 0.4), facecolors=colours)
            end, arrow, side = (gene.span[1], " →", "left") if gene.forward else (gene.span[0], "← ", "right")
            above.text(end, level, arrow, ha=side, va="center")
    above.set(title=f"{locus.name} (a red exon is not annotated)", ylim=(-0.6, 1.6), xlim=(0, len(locus.bases)))
    above.set_yticks([0, 1], ["Predicted", "Annotated"])
    below.stackplot(range(len(locus.bases)), *marginals.values(), labels=marginals, colors=["C0", "0.8", "C1", "wheat"])
    below.set(xlabel="Base", ylabel="Probability", ylim=(0, 1))
    figure.legend(loc="outside lower center", ncols=len(marginals), frameon=False)
    figure.savefig(path, dpi=110)
