"""``TextCRF.decode`` beside the beam search of kaldi-decoder, on the logits and the grammar of ``ctc_speech.py``.

python -m benchmarks.speech FOLDER [--logits FILE]

The peer's graph is built from the benchmark's sentences with OpenFst, and shares nothing with our automaton.

The peer is ``FasterDecoder`` with its default options. Without a beam it gives our words for every clip, and it is
timed at the narrowest even beam that gets as many orders right. It gains nothing from a second thread.
"""

from __future__ import annotations

import argparse
import itertools
import re
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import kaldi_decoder
import kaldifst
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_patterncrf.ctc import TextCRF

from .timing import figure, in_turns, milliseconds, print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from coffee_orders import Menu, Order, model_vocabulary, read_orders

BEAMS = range(4, 201, 2)
BATCH = 32
_TIMED = 5
"""The beam is chosen on all clips. Every fifth is timed, so that the contenders get several turns."""


def _grammar_arcs(menu: Menu, symbol: dict[str, int]) -> Iterator[tuple[int, int, int]]:
    """The source, target and symbol of each arc of an acceptor from state 0 to state 1. Symbol 0 reads nothing."""
    new_state = itertools.count(2)
    yield from [(0, 0, symbol[" "]), (1, 1, symbol[" "])]
    for expression in menu.expressions:
        state = 0
        for group, fixed in re.findall(r"\(\?(?::|P<\w+>)(.*?)\)|([^(]+)", expression):
            end = next(new_state)
            for option in (group or fixed).split("|"):
                before = state
                for char in option:
                    yield before, (before := next(new_state)), symbol[char]
                    if char == " ":
                        yield before, before, symbol[char]
                yield before, end, 0
            state = end
        yield state, 1, 0


def decoding_graph(menu: Menu, vocabulary: list[str]) -> Any:
    """The usual graph: CTC's repeats and blanks, composed with the minimal acceptor. A symbol is a label plus 1."""
    symbol = {piece: label + 1 for label, piece in enumerate(vocabulary) if piece}
    arcs = [f"{source} {target} {read} {read}" for source, target, read in _grammar_arcs(menu, symbol)]
    grammar = kaldifst.compile("\n".join([*arcs, "1"]))
    kaldifst.rmepsilon(grammar)
    grammar = kaldifst.determinize(grammar)
    kaldifst.minimize(grammar)
    kaldifst.arcsort(grammar, "ilabel")
    # A state is the last symbol, or 0 after a label that spells nothing.
    states, labels = [0, *symbol.values()], list(enumerate(vocabulary, 1))
    arcs = [
        f"{last} {read if piece else 0} {read} {read if piece and read != last else 0}"
        for last, (read, piece) in itertools.product(states, labels)
    ]
    topology = kaldifst.compile("\n".join([*arcs, *map(str, states)]))
    kaldifst.arcsort(topology, "olabel")
    return kaldifst.StdConstFst(kaldifst.compose(topology, grammar))


class BeamSearch:
    """kaldi-decoder's ``FasterDecoder``, which is kept between rows."""

    def __init__(self, graph: Any, vocabulary: list[str], beam: float) -> None:
        self._graph, self._vocabulary = graph, vocabulary
        self._decoder = kaldi_decoder.FasterDecoder(graph, kaldi_decoder.FasterDecoderOptions(beam=beam))

    def text(self, scores: Tensor) -> str:
        """The best text for ``[frames, labels]`` scores, which may be cut short if the beam lost every whole one."""
        self._decoder.decode(kaldi_decoder.DecodableCtc(scores.numpy()))
        _, path = self._decoder.get_best_path()
        return "".join(self._vocabulary[symbol - 1] for symbol in kaldifst.get_linear_symbol_sequence(path)[2])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speech", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--logits", type=Path, default=Path("coffee_logits.pt"), help="where the logits are kept")
    parser.add_argument("--blank-penalty", type=float, default=3.0, help="the one that ctc_speech.py chose")
    options = parser.parse_args()
    torch.set_num_threads(2)
    menu, orders = Menu.read(options.folder), read_orders(options.folder, options.logits)
    vocabulary, blank = model_vocabulary()
    started = time.perf_counter()
    reader = TextCRF(vocabulary, blank=blank, grammar=menu.grammar())
    between = time.perf_counter()
    graph = decoding_graph(menu, vocabulary)
    print(f"Built in {between - started:.2f} s; the peer's graph in {time.perf_counter() - between:.2f} s.")

    # The peer is given its scores with the penalty already taken, and no batch to take apart.
    scores = [
        order.logits.log_softmax(1) - options.blank_penalty * torch.eye(len(vocabulary))[blank] for order in orders
    ]
    timed, timed_scores = [order.logits for order in orders[::_TIMED]], scores[::_TIMED]
    by_length = sorted(timed, key=len)
    batches = [
        (pad_sequence(rows, True), pad_sequence([torch.ones(len(row), dtype=torch.bool) for row in rows], True))
        for rows in (by_length[start : start + BATCH] for start in range(0, len(timed), BATCH))
    ]

    def singly(clips: list[Tensor]) -> list[Any]:
        return [reader.decode(logits[None], blank_penalty=options.blank_penalty)[0] for logits in clips]

    def in_batches() -> list[Any]:
        return [reader.decode(*batch, blank_penalty=options.blank_penalty) for batch in batches]

    def understood(texts: list[str]) -> int:
        return sum(map(Order.is_met_by, orders, map(menu.slots, texts)))

    exact = [best.text for best in singly([order.logits for order in orders])]
    unpruned = list(map(BeamSearch(graph, vocabulary, 1e9).text, scores))
    if [text.split() for text in unpruned] != [text.split() for text in exact]:
        raise SystemExit("even without a beam, the peer's words are not ours")
    for beam in BEAMS:
        texts = list(map((search := BeamSearch(graph, vocabulary, beam)).text, scores))
        print(f"Beam {beam}: {understood(texts)} orders right, against our {understood(exact)}.")
        if understood(texts) >= understood(exact):
            break

    searches = [search, BeamSearch(graph, vocabulary, beam)]
    with ThreadPoolExecutor(2) as pool:
        one, many, peer, threaded = in_turns(
            lambda: singly(timed),
            in_batches,
            lambda: list(map(search.text, timed_scores)),
            lambda: list(pool.map(lambda half: list(map(searches[half].text, timed_scores[half::2])), range(2))),
        )
    rows = [("One clip at a time", one, peer), (f"Batches of {BATCH}", many, min(peer, threaded))]
    print_table(
        f"Decoding speech, beam {beam}",
        ["Work", "Ours, ms a clip", "kaldi-decoder, ms a clip", "Ratio"],
        [
            (name, milliseconds(ours / len(timed)), milliseconds(theirs / len(timed)), f"{figure(theirs / ours)}x")
            for name, ours, theirs in rows
        ],
    )


if __name__ == "__main__":
    main()
