"""Gene finding: a grammar carries the reading frame across introns, on both strands at once.

    python examples/gene_finder.py genes.gb.train genes.gb.test [--picture gene.png] [--no-frame]

Both files are GenBank, with a CDS feature for each gene. Needs the ``train`` extra, and ``plot`` for the picture.

A base is x between genes, A, B or C in a codon, or I in an intron; small letters mean the reverse strand. So one
labelling covers both strands, and a locus (a record of the file) may hold any number of genes.

- Forbidden expressions keep a codon's bases in order, an intron inside a gene and at least 40 bases long, and an exon
  at least 3. The grammar carries the frame, and may begin and end inside a codon because training uses crops.
- The sites (start, stop, donor and acceptor) are patterns that the encoder scores. They are -inf except at ATG, a stop
  codon, and GT..AG or GC..AG. The pattern ABC is -inf on a stop codon. Nine ranges of an intron's length have weights.
- The encoder has four convolutions of 32 channels, position weights around the sites, and the log-odds of fourth-order
  Markov chains. Three models are trained for 600 steps of 16 crops of 1,024 bases, and their potentials are averaged.
  The prediction is the allowed labelling with the largest sum, over its sites, of the site's marginal minus 0.4.

Limits:

- It predicts only complete genes, and never two that overlap, even on opposite strands. It does not model untranslated
  regions, and does not see a stop codon that an intron splits.
- Raise --steps for a larger training file. A locus is decoded in one piece, so cut a chromosome into loci first.
- Genes that are partial or break a rule are cut from the training data, and of overlapping ones the longest is kept. In
  the test file they all count. A CDS that mixes strands, leaves its locus or wraps around is not used at all.
- Whether a CDS holds its stop codon is detected for each file. Letters other than ACGT are N. A file may be gzipped.

The protocol of docs/results.md:

- The files are from Gaius-Augustus/Augustus on GitHub at commit 122867c: genes.gb.train and genes.gb.test (arm 2R) of
  its tutorial's results, and examples/chr2L/genes.gb.test. Settings were chosen on a held-out quarter of the training
  file, which the script uses if it is given no test file. The seed is 0.
- An exon is right if its strand and both ends are, and a gene is whole if its exons are exactly the annotated ones. The
  picture is the first test locus with under 8,000 bases and five exons or more.
- AUGUSTUS was retrained by new_species.pl and etraining, with stopCodonExcludedFromCDS true and no further tuning, and
  run with --softmasking=0. Its shipped model was run with --species=fly --softmasking=0 --UTR=off --sample=0, and with
  stopCodonExcludedFromCDS true for arm 2R and false for arm 2L, to suit the files.
"""

import argparse
import logging
import random
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from genbank import STOPS, Gene, Locus, draw, leaves_out_stop, read, score, usable_genes
from torch import Tensor, nn
from torch.nn import functional

from torch_patterncrf import PatternCRF, PatternSet, Regex, constraints

# x is between genes, A B C are the bases of a codon and I is an intron. Small letters are the reverse strand, where a
# codon reads c b a. The stop codon counts as x.
LABELS = list("xABCIabci")
# The pairs of labels that may not be neighbours.
NEIGHBOURS = Regex("x[^xAc] | A[^BI] | B[^CI] | C[^AIx] | I[^ABCI] | c[^bi] | b[^ai] | a[^cix] | i[^abci]")
INTRON, EXON = 40, 3  # The shortest lengths allowed.
TOO_SHORT = Regex(f"[^Ii] [Ii]{{1,{INTRON - 1}}} [^Ii] | [xIi] [^xIi]{{1,{EXON - 1}}} [xIi]")
# An intron may come anywhere, and the codon goes on after it. Training uses crops, which are windows cut from the loci
# at random, so the first and last line let a row begin and end inside a codon.
FRAME = """
    ( (I* B)? I* (C|$)  |  (i* b)? i* (a|$) )?
    ( x  |  I* A I* B I* C  |  i* c i* b i* a )*
    ( (I* A (I* B)?)? I*  |  (i* c (i* b)?)? i* )
"""
# A site is a gene's start or stop, or an intron's start (donor) or end (acceptor) at any of the three codon positions.
# The encoder scores each site at every position.
SITES = ["xA", "Cx", "AI", "BI", "CI", "IA", "IB", "IC"]
REVERSE_SITES = ["ax", "xc", "ia", "ib", "ic", "ai", "bi", "ci"]
LENGTHS = constraints.run_length_bins(LABELS, ["I", "i"], [INTRON, 52, 56, 60, 64, 68, 72, 80, 90])
PATTERNS = PatternSet(LABELS, [*SITES, *REVERSE_SITES, "ABC", "cba", *LENGTHS])
SITE_COLUMNS = slice(len(LABELS), len(LABELS) + 2 * len(SITES))

WIDTH, CROP, MARGIN = 32, 1024, 48  # The encoder's channels, a crop's bases, and the bases of context on each side.
N = 4  # The number that encodes an unknown base.
MODELS = 3  # Each is trained alone, and their potentials are averaged.
HIDDEN = 0.06  # The share of bases that the encoder sees as N in training.
THRESHOLD = 0.4  # The probability above which a site is worth predicting.


def encode(bases: str) -> Tensor:
    """The bases as integers, with 0 to 3 for A, C, G and T, and 4 for N."""
    return torch.tensor(["ACGTN".index(base) for base in bases])


def other_strand(bases: Tensor) -> Tensor:
    """The reverse complement of encoded bases."""
    return torch.where(bases == N, N, 3 - bases).flip(-1)


def kmers(bases: Tensor, k: int) -> Tensor:
    """For each position, one integer that encodes the k bases which end there."""
    return torch.stack([bases.roll(back, -1) * 5**back for back in range(k)]).sum(0)


def reads(bases: Tensor, words: Sequence[str], offset: int = 0) -> Tensor:
    """For each position, whether one of the words (all of one length) begins ``offset`` bases after it."""
    k = len(words[0])
    table = torch.zeros(5**k, dtype=torch.bool)
    table[[int(kmers(encode(word), k)[-1]) for word in words]] = True
    return table[kmers(bases, k)].roll(1 - k - offset, -1)


def labels_of(genes: Sequence[Gene], length: int) -> Tensor:
    """The label of each base in a locus of this length that holds these genes."""
    tags = torch.zeros(length, dtype=torch.int64)
    for gene in genes:
        coding = torch.cat([torch.arange(*exon) for exon in gene.exons])
        *codon, intron = map(LABELS.index, "ABCI" if gene.forward else "cbai")
        tags[slice(*gene.span)] = intron
        tags[coding] = torch.tensor(codon).repeat(len(coding) // 3)
    return tags


def genes_of(tags: Tensor) -> list[Gene]:
    """The genes that a row of labels marks. This is the inverse of ``labels_of``."""
    text, exon = "".join(LABELS[tag] for tag in tags.tolist()), re.compile("[^Ii]+")
    return [
        Gene(tuple(match.span() for match in exon.finditer(text, *gene.span())), forward=gene[0].isupper())
        for gene in re.finditer("[^x]+", text)
    ]


def training_text(loci: Sequence[Locus]) -> tuple[Tensor, Tensor, Counter[str]]:
    """The bases and the labels of all loci joined end to end, with the unusable genes cut out.

    The third result counts the genes that were cut out, by reason.
    """
    rows, flaws, without_stop = [], Counter[str](), leaves_out_stop(loci)
    for locus in loci:
        genes, left_out = usable_genes(locus, without_stop, INTRON, EXON)
        bases = encode(locus.bases + "N")
        keep = torch.ones(len(bases), dtype=torch.bool)
        for gene in left_out:
            keep[slice(*gene.span)] = False
        for gene in genes:
            keep[max(0, gene.span[0] - 3) : gene.span[1] + 3] = True
        rows.append(torch.stack([bases, labels_of(genes, len(bases))])[:, keep])
        flaws.update(left_out.values())
    bases, tags = torch.cat(rows, 1)
    return functional.pad(bases, (CROP, CROP), value=N), functional.pad(tags, (CROP, CROP)), flaws


def markov_odds(bases: Tensor, tags: Tensor) -> Tensor:
    """The scores of fourth-order Markov chains, ``[5-mers, 4]``, counted on both strands of the training data.

    An entry is the log-odds of a 5-mer's last base under the label A, B, C or I, against non-coding DNA.
    """
    mirrored = torch.tensor([LABELS.index(label) for label in "xabciABCI"])[tags].flip(0)
    events = kmers(torch.stack([bases, other_strand(bases)]), 5) * len(LABELS) + torch.stack([tags, mirrored])
    counts = events.flatten().bincount(minlength=5**5 * len(LABELS)).view(-1, 5, len(LABELS))[:, :N]
    genic, background = counts[..., 1:5] + 5, counts[..., ::4].sum(-1, keepdim=True) + 5
    odds = (genic / genic.sum(1, keepdim=True)).log() - (background / background.sum(1, keepdim=True)).log()
    return functional.pad(odds, (0, 0, 0, 1)).flatten(0, 1)


class StrandEncoder(nn.Module):
    """Scores the labels A, B, C and I and the sites on one strand, from a window of 85 bases."""

    def __init__(self, odds: Tensor) -> None:
        super().__init__()
        self.odds = nn.Embedding.from_pretrained(odds)
        self.trust = nn.Parameter(torch.full((4,), 0.05))
        self.triplets, self.mix = nn.Embedding(5**3, WIDTH), nn.Linear(4, WIDTH, bias=False)
        self.layers = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, (1, size), padding=(0, size // 2 * step), dilation=(1, step))
            for size, step in [(5, 1), (3, 3), (3, 9), (3, 27)]
        )
        self.head = nn.Linear(WIDTH, 4 + len(SITES))
        self.position_weights = nn.Conv2d(4, 4, (1, 49), padding=(0, 24))
        nn.init.normal_(self.triplets.weight, std=0.3)
        for weight in self.head.weight, self.head.bias, self.position_weights.weight:
            nn.init.zeros_(weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, bases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The scores of the labels, of the sites, and of a codon that ends at each position."""
        seen = bases.masked_fill(torch.rand(bases.shape) < HIDDEN, N) if self.training else bases
        odds = self.odds(kmers(seen, 5))
        # The rows are treated as images of height 1 with the channels last, which the CPU convolves fastest.
        hidden = (self.triplets(kmers(seen, 3).roll(-1, -1)) + self.mix(odds)).unsqueeze(1).movedim(3, 1)
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        labels, sites = self.head(hidden.movedim(1, 3).squeeze(1)).split([4, len(SITES)], -1)
        letters = functional.embedding(seen, torch.eye(5, 4)).unsqueeze(1).movedim(3, 1)
        motifs = self.position_weights(letters).movedim(1, 3).squeeze(1)[..., [0, 1, 2, 2, 2, 3, 3, 3]]

        donor, acceptor = reads(bases, ["GT", "GC"]), reads(bases, ["AG"], -2)
        possible = torch.stack([reads(bases, ["ATG"]), reads(bases, STOPS), *[donor] * 3, *[acceptor] * 3], -1)
        return (
            labels / 10 + 10 * self.trust * odds,
            (sites + 2 * motifs - 3).masked_fill(~possible, -torch.inf),
            torch.where(reads(bases, STOPS, -2), -torch.inf, 0.0)[..., None],
        )


class GeneFinder(lightning.LightningModule):
    """Runs one encoder over both strands, and gives its scores to a CRF that knows the rules of genes."""

    def __init__(self, odds: Tensor, frame: bool = True) -> None:
        super().__init__()
        self.encoder = StrandEncoder(odds)
        self.lengths = nn.Parameter(torch.zeros(len(LENGTHS)))
        self.crf = PatternCRF(
            PATTERNS, forbidden=[NEIGHBOURS, TOO_SHORT], grammar=FRAME if frame else None, learn_weights=False
        )

    def forward(self, bases: Tensor, ends: Tensor) -> Tensor:
        """The potentials of ``[batch, time]`` bases, without the ``MARGIN`` positions at each end of a row.

        ``ends`` is ``[batch, 2]``: the known first and last label of each row. Other labels get ``-inf`` there.
        """
        labels, sites, codons = self.encoder(bases)
        r_labels, r_sites, r_codons = (scores.flip(1) for scores in self.encoder(other_strand(bases)))
        # A pattern is read at its last position, which on the reverse strand is its first.
        columns = [labels, r_labels, sites, r_sites.roll(1, 1), codons, r_codons.roll(2, 1)]
        columns = [torch.zeros_like(codons), *columns, 3 * self.lengths.expand(*bases.shape, -1)]
        potentials = torch.cat([column[:, MARGIN:-MARGIN] for column in columns], -1)
        known = torch.zeros_like(potentials)
        known[:, [0, -1], : len(LABELS)] = functional.one_hot(ends, len(LABELS)).log()
        return potentials + known

    def training_step(self, batch: Tensor) -> Tensor:
        bases, tags = batch[:, 0], batch[:, 1, MARGIN:-MARGIN]
        # Each annotated site's score is lowered by 1, so that it learns to win by a margin.
        pairs = torch.tensor([[LABELS.index(label) for label in site] for site in SITES + REVERSE_SITES])
        gold = (tags.roll(1, 1)[..., None] == pairs[:, 0]) & (tags[..., None] == pairs[:, 1])
        handicap = functional.pad(gold.float(), (SITE_COLUMNS.start, len(PATTERNS) - SITE_COLUMNS.stop))
        losses = self.crf(self(bases, tags[:, [0, -1]]) - handicap, tags, reduction="none")
        # A crop with a huge loss often holds a gene that nobody annotated, so it counts for less.
        return (5 * (losses / 5).log1p()).mean()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.05)
        steps = self.trainer.max_steps
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, steps, pct_start=0.1, cycle_momentum=False)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


@torch.no_grad()
def predict(models: Sequence[GeneFinder], bases: str) -> tuple[list[Gene], Tensor]:
    """The complete genes predicted in a locus, without their stop codons, and each base's label probabilities."""
    flank = "N" * (MARGIN + 1)
    row, ends, crf = encode(flank + bases + flank)[None], torch.zeros(1, 2, dtype=torch.int64), models[0].crf
    potentials = torch.stack([model(row, ends) for model in models]).mean(0)
    marginals = crf.marginals(potentials)
    # Decode under the same rules, with each site scored by how far its probability is above a threshold.
    gains = torch.zeros_like(potentials)
    gains[..., SITE_COLUMNS] = marginals[..., SITE_COLUMNS] - THRESHOLD
    tags = crf.decode(gains.masked_fill(potentials.isinf(), -torch.inf))
    return genes_of(tags[0, 1:-1]), marginals[0, 1:-1, : len(LABELS)]


def train(loci: Sequence[Locus], steps: int, frame: bool = True) -> list[GeneFinder]:
    """Train ``MODELS`` gene finders, each for ``steps`` batches of random crops from the loci."""
    bases, tags, flaws = training_text(loci)
    total = sum(len(locus.genes) + locus.unread for locus in loci)
    flaws += Counter({"location not understood": sum(locus.unread for locus in loci)})
    print(f"Training on {total - flaws.total()} of {total} CDS. Left out: {dict(flaws) or 'none'}", flush=True)
    if total == flaws.total():
        raise SystemExit("there is no gene to train on")
    odds = markov_odds(bases, tags)
    models = [GeneFinder(odds, frame) for _ in range(MODELS)]
    crops = torch.stack([bases, tags]).unfold(1, CROP + 2 * MARGIN, 1).transpose(0, 1)
    # Crops without a coding base teach little, and are drawn less often.
    coding = (tags % 4 > 0).cumsum(0)
    weights = torch.where(coding[CROP + MARGIN - 1 : -MARGIN] > coding[MARGIN - 1 : -CROP - MARGIN], 1, 0.3)
    sums = weights.double().cumsum(0)
    quiet: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    for model in models:
        starts = torch.searchsorted(sums, torch.rand(steps, 16).double() * sums[-1])
        trainer = lightning.Trainer(
            accelerator="cpu", max_steps=steps, gradient_clip_val=5, enable_progress_bar=sys.stdout.isatty(), **quiet
        )
        trainer.fit(model, (crops[batch] for batch in starts))
    return [model.eval() for model in models]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test", nargs="?", help="without it, a quarter of the training loci is held out")
    parser.add_argument("--steps", type=int, default=600, help="for each model, of 16 crops")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-frame", action="store_true", help="forget the reading frame in each intron")
    parser.add_argument("--picture", metavar="FILE", help="draw the first short test locus with many exons")
    arguments = parser.parse_args()
    if arguments.steps < 20:
        parser.error("--steps must be at least 20")
    try:
        loci, test = read(arguments.train), read(arguments.test) if arguments.test else []
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    if not test:
        random.Random(0).shuffle(loci)
        test, loci = loci[: -(-len(loci) // 4)], loci[-(-len(loci) // 4) :]
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    torch.set_num_threads(1)
    torch.manual_seed(arguments.seed)

    began = time.process_time()
    models = train(loci, arguments.steps, frame=not arguments.no_frame)
    print(f"CPU minutes of training: {(time.process_time() - began) / 60:.1f}")
    stop = 0 if leaves_out_stop(test) else 3
    print(f"A CDS of the test loci {'holds' if stop else 'leaves out'} its stop codon.")
    if unread := sum(locus.unread for locus in test):
        print(f"Not scored, because the location is not understood: {unread} CDS")
    predictions = [[gene.extended(stop) for gene in predict(models, locus.bases)[0]] for locus in test]
    for name, value in score(test, predictions).items():
        print(f"{name}: {round(value, 1)}")
    if arguments.picture:
        legible = [len(locus.bases) < 8000 and any(len(gene.exons) > 4 for gene in locus.genes) for locus in test]
        shown = legible.index(max(legible))
        marginals = predict(models, test[shown].bases)[1].T
        groups = {"Coding →": "ABC", "Intron →": "I", "Coding ←": "abc", "Intron ←": "i"}
        curves = {name: marginals[list(map(LABELS.index, group))].sum(0).tolist() for name, group in groups.items()}
        draw(arguments.picture, test[shown], predictions[shown], curves)


if __name__ == "__main__":
    main()
