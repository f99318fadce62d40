"""Spoken coffee orders in kitchen noise, understood by a general speech model under one regular expression.

python examples/ctc_speech.py FOLDER

FOLDER is a clone of Picovoice/speech-to-intent-benchmark on GitHub. Nothing is trained. The first run takes about
20 minutes of one core for the model's logits, and keeps them in a file. It needs the extra [hf].

The protocol of docs/results.md, at the benchmark's commit 47b1ca6:

- The model is facebook/wav2vec2-base-960h, which was trained on read audiobooks. The 80 sentence forms of Rhino's
  grammar file make one expression, and the slots are taken from the decoded text with named groups. The benchmark's own
  engines return the slots themselves.
- An order is right if every annotated slot is. That is the benchmark's measure, which lets a slot that nobody ordered
  pass; the script also reports the stricter count.
- The benchmark plays each of its 619 clips at seven levels of noise, from 6 to 24 dB below the speech. We give each
  clip one level in turn, with a stretch of noise of our own drawing. The published figures are its means for kitchen
  noise, and we did not run those engines.
- Every fourth clip serves to choose the blank penalty and the threshold for rejection, and the rest are reported. For
  the orders with milk or sugar that leaves only 39 good inputs, so the threshold is just their lowest value.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from coffee_orders import NOISE_LEVELS, Menu, Order, model_vocabulary, read_orders
from ctc_trials import PENALTIES, REJECTION_HEADER, greedy_text, is_dev, rejection_row
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_patterncrf.ctc import TextCRF

MOST_INSERTED = 12
"""How many characters the nearest text may insert at one place."""


class Listeners:
    """The ways to get from one clip's ``[frames, labels]`` logits to a text. Each takes a penalty for the blank."""

    def __init__(self, menu: Menu, vocabulary: list[str], blank: int) -> None:
        self.reader = TextCRF(vocabulary, blank=blank, grammar=menu.grammar())
        self.vocabulary, self.blank = vocabulary, blank

    def exact(self, logits: Tensor, penalty: float) -> str:
        (best,) = self.reader.decode(logits[None], blank_penalty=penalty)
        return best.text if best else ""

    def greedy(self, logits: Tensor, penalty: float) -> str:
        return greedy_text(logits, self.vocabulary, self.blank, penalty)

    def fewest_edits(self, logits: Tensor, penalty: float) -> str:
        """The allowed text at the least edit distance from the greedy text, which the reader finds too.

        Each greedy character gets a frame in which any other label costs 1: that replaces it or, as a blank, deletes
        it. Around those are frames in which any label but the blank costs 1: that inserts a character.
        """
        characters = torch.tensor(
            [self.vocabulary.index(char) for char in self.greedy(logits, penalty)], dtype=torch.int64
        )
        spaced = pad(characters[:, None], (0, MOST_INSERTED), value=self.blank).flatten()
        return self.exact(self._unit_costs(pad(spaced, (MOST_INSERTED, 0), value=self.blank)), 0)

    def fewest_frames(self, logits: Tensor, penalty: float) -> str:
        """The allowed text that changes the fewest of the greedy labels."""
        penalties = penalty * one_hot(torch.tensor(self.blank), len(self.vocabulary))
        return self.exact(self._unit_costs((logits - penalties).argmax(1)), 0)

    def _unit_costs(self, labels: Tensor) -> Tensor:
        return one_hot(labels, len(self.vocabulary)) - 1.0


def accuracy(menu: Menu, orders: list[Order], listen: Callable[[Tensor, float], str], penalty: float) -> Tensor:
    """For each order, 100 if it is understood and otherwise 0."""
    return 100.0 * torch.tensor([order.is_met_by(menu.slots(listen(order.logits, penalty))) for order in orders])


def compare(menu: Menu, listeners: Listeners, dev: list[Order], test: list[Order]) -> float:
    """Print how many orders each way of decoding gets right, and return the penalty that the last has chosen."""
    print(f"| Decoding | Blank penalty | Right on dev, % | Right on the other {len(test)}, % | Without a penalty |")
    print("|---" * 5 + "|")
    for name, listen in {
        "Greedy": listeners.greedy,
        "Greedy, then the allowed text with the fewest edits": listeners.fewest_edits,
        "Greedy, then the allowed text with the fewest changed frames": listeners.fewest_frames,
        "`TextCRF`": listeners.exact,
    }.items():
        on_dev = {penalty: float(accuracy(menu, dev, listen, penalty).mean()) for penalty in PENALTIES}
        penalty = max(on_dev, key=on_dev.__getitem__)
        tuned, plain = accuracy(menu, test, listen, penalty), accuracy(menu, test, listen, 0)
        print(f"| {name} | {penalty} | {on_dev[penalty]:.1f} | {tuned.mean():.1f} | {plain.mean():.1f} |", flush=True)
    levels = torch.tensor([order.level for order in test])
    print("\nBy level of noise:", ", ".join(f"{db} dB {tuned[levels == db].mean():.1f}" for db in NOISE_LEVELS))
    same = [order.slots == menu.slots(listeners.exact(order.logits, penalty)) for order in test]
    print(f"With no slot beyond the annotated ones: {100 * sum(same) / len(same):.1f}")
    return penalty


def reject(menu: Menu, listeners: Listeners, orders: list[Order], penalty: float) -> None:
    """Take something off the menu, so that the orders which name it are outside the grammar."""
    dev = torch.tensor([is_dev(index) for index in range(len(orders))])
    print(REJECTION_HEADER)
    for name, smaller in {
        "Orders of a drink that is not on the menu": menu.without_values("coffeeDrink", "americano", "cappuccino"),
        "Orders with milk or sugar, which are not on the menu": menu.without_slots("milkAmount", "sugarAmount"),
    }.items():
        reader = TextCRF(listeners.vocabulary, blank=listeners.blank, grammar=smaller.grammar())
        fits = torch.cat([reader.log_fit(order.logits[None]) for order in orders])
        good = torch.tensor([smaller.offers(order.slots) for order in orders])
        print(rejection_row(name, fits, good, dev))
        least = torch.tensor([least_confidences(smaller, reader, order, penalty) for order in orders]).log()
        print(rejection_row("The same, by the log-confidence of the least sure word", least[:, 0], good, dev))
        print(rejection_row("The same, by that of the drink", least[:, 1], good, dev))


def least_confidences(menu: Menu, reader: TextCRF, order: Order, penalty: float) -> tuple[float, float]:
    """The least confidence among all the words that are heard, and among those of the drink."""
    (found,) = reader.transcribe(order.logits[None], blank_penalty=penalty)
    words, drink = (found[0].words, menu.slots(found[0].text).get("coffeeDrink", "")) if found else ([], "")
    of_drink = [word for word in words if word.text in drink.split()]
    return min((word.confidence for word in words), default=0), min((word.confidence for word in of_drink), default=0)


def plot(listeners: Listeners, order: Order, penalty: float, path: Path) -> None:
    """Draw one clip's frames, with the tokens of the greedy text above them and those of the decoded text below."""
    from matplotlib.figure import Figure

    (free,) = TextCRF(listeners.vocabulary, blank=listeners.blank).decode(order.logits[None])
    (best,) = listeners.reader.decode(order.logits[None], blank_penalty=penalty)
    assert free and best
    shown = [listeners.blank, *sorted(listeners.vocabulary.index(piece) for piece in {*free.text, *best.text})]
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    above, frames, below = figure.subplots(3, sharex=True, height_ratios=[1, 14, 1])
    image = frames.imshow(order.logits.log_softmax(1)[:, shown].T, cmap="Blues", vmin=-12, vmax=0, aspect="auto")
    figure.colorbar(image, ax=frames, label="log-probability", pad=0.01)
    names = [{"": "blank", " ": "space"}.get(piece, piece) for piece in (listeners.vocabulary[i] for i in shown)]
    frames.set_yticks(range(len(shown)), names, fontsize=8)
    frames.set_xlim(best.frames[0][0] - 8, best.frames[-1][1] + 8)
    for axes, name, found, colour in (above, "greedy", free, "black"), (below, "TextCRF", best, "tab:red"):
        axes.set(yticks=[0], yticklabels=[name], ylim=(-1, 1), frame_on=False)
        axes.tick_params(length=0)
        for token, (start, _) in zip(found.tokens, found.frames, strict=True):
            axes.text(start, 0, listeners.vocabulary[token], ha="center", va="center", color=colour, family="monospace")
    frames.plot([start for start, _ in best.frames], list(map(shown.index, best.tokens)), ".", color="tab:red")
    below.set_xlabel("Frame, of 20 ms")
    above.set_title(f"At {order.level} dB: “{free.text.strip()}” becomes “{' '.join(best.text.split())}”")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--logits", type=Path, default=Path("coffee_logits.pt"), help="where the logits are kept")
    parser.add_argument("--plot", type=Path, help="where to draw one order; needs the extra [plot]")
    arguments = parser.parse_args()

    menu, orders = Menu.read(arguments.folder), read_orders(arguments.folder, arguments.logits)
    listeners = Listeners(menu, *model_vocabulary())
    dev, test = ([order for index, order in enumerate(orders) if is_dev(index) == part] for part in (True, False))
    penalty = compare(menu, listeners, dev, test)
    reject(menu, listeners, orders, penalty)
    if arguments.plot:  # Of the orders that only the grammar gets right, the shortest in the loudest noise.
        gains = accuracy(menu, test, listeners.exact, penalty) - accuracy(menu, test, listeners.fewest_edits, penalty)
        gained = [order for order, gain in zip(test, gains, strict=True) if gain > 0] or test
        plot(listeners, min(gained, key=lambda order: (order.level, len(order.logits))), penalty, arguments.plot)


if __name__ == "__main__":
    main()
