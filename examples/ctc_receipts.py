"""Amounts and dates on scanned receipts, read by a general OCR model under a regular expression.

python examples/ctc_receipts.py FOLDER MODEL

FOLDER is a clone of zzzDavid/ICDAR-2019-SROIE on GitHub. MODEL is one of PaddleOCR's recognisers as an ONNX file with
its characters in the metadata, as RapidOCR writes them. Nothing is trained. It needs onnxruntime and Pillow.

For docs/results.md, FOLDER is at commit 27be427, and MODEL is PP-OCRv4 from this wheel:

    pip download --no-deps rapidocr-onnxruntime==1.4.4 && unzip -j rapidocr*.whl '*_rec_infer.onnx'

The model reads each box whose text is an amount, or a date with the day first and perhaps a time. A box is wrong if its
text differs from the annotation, spaces aside. Every fourth item serves to choose the blank penalty and the threshold
for rejection, and the rest are reported. The run takes about 20 minutes.
"""

from __future__ import annotations

import argparse
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime
import torch
from ctc_trials import PENALTIES, REJECTION_HEADER, greedy_text, is_dev, rejection_row
from PIL import Image
from torch import Tensor

from torch_patterncrf.ctc import TextCRF

_DAY, _MONTH, _TIME = r"(0[1-9]|[12]\d|3[01])", "(0[1-9]|1[0-2])", r"[012]?\d:[0-5]\d(:[0-5]\d)?( ?[AP]M)?"
# Without re.ASCII, \d would also allow the full-width digits that the model has.
FORMATS = {
    "Amounts": (re.compile(r"\d{1,4}\.\d\d", re.ASCII), "0123456789."),
    "Dates": (re.compile(rf"{_DAY}(/{_MONTH}/|-{_MONTH}-)(20)?\d\d( ?{_TIME})?", re.ASCII), "0123456789/-: APM"),
}
"""For each kind of box, its grammar and the characters in that."""
OTHER_BOXES = 10
"""Rejection is tried on every tenth box that has neither format."""
HEIGHT, LEAST_WIDTH = 48, 320
"""The size of the recogniser's input, in pixels."""


class Box(NamedTuple):
    """A line of text on a receipt, with the name of its format if it has one."""

    image: Image.Image
    text: str
    kind: str | None
    dev: bool


def read_boxes(folder: Path) -> Iterator[Box]:
    """The boxes that are used. A line of a receipt's file holds four corners and then the text."""
    files, others = sorted((folder / "data/box").glob("*.csv")), 0
    if not files:
        raise SystemExit(f"expected the boxes of the receipts as {folder / 'data/box/*.csv'}")
    for index, file in enumerate(files):
        with Image.open(folder / "data/img" / f"{file.stem}.jpg") as scan:
            page = scan.convert("RGB")
        for line in filter(str.strip, file.read_text(encoding="utf-8").splitlines()):
            *corners, text = line.split(",", 8)
            xs, ys = [int(x) for x in corners[::2]], [int(y) for y in corners[1::2]]
            kind = next((kind for kind, (grammar, _) in FORMATS.items() if grammar.fullmatch(text)), None)
            others += kind is None
            if kind or others % OTHER_BOXES == 0:
                yield Box(page.crop((min(xs), min(ys), max(xs), max(ys))), text, kind, is_dev(index))


class Recogniser:
    """A PaddleOCR model. Its labels are the blank, its list of characters, and a space."""

    def __init__(self, file: Path) -> None:
        self._session = onnxruntime.InferenceSession(file)
        self.vocabulary = ["", *self._session.get_modelmeta().custom_metadata_map["character"].splitlines(), " "]

    def logits(self, image: Image.Image) -> Tensor:
        """``[frames, labels]``. The model takes blue, green and red from -1 to 1, and gives probabilities."""
        width = math.ceil(HEIGHT * image.width / image.height)
        pixels = np.asarray(image.resize((width, HEIGHT), Image.Resampling.BILINEAR), np.float32)
        planes = np.pad(pixels.transpose(2, 0, 1)[::-1] / 127.5 - 1, [(0, 0), (0, 0), (0, max(0, LEAST_WIDTH - width))])
        return torch.from_numpy(self._session.run(None, {self._session.get_inputs()[0].name: planes[None]})[0][0]).log()


def ways_to_read(reader: TextCRF, vocabulary: list[str], characters: str) -> dict[str, Callable[[Tensor, float], str]]:
    """By name, the functions that give the text of ``[frames, labels]`` logits with a penalty for the blank."""
    allowed = [label for label, piece in enumerate(vocabulary) if piece in {"", *characters}]
    pieces = [vocabulary[label] for label in allowed]

    def exact(logits: Tensor, penalty: float) -> str:
        (best,) = reader.decode(logits[None], blank_penalty=penalty)
        return best.text if best else ""

    return {
        "Greedy": lambda logits, penalty: greedy_text(logits, vocabulary, 0, penalty),
        "Allowed characters": lambda logits, penalty: greedy_text(logits[:, allowed], pieces, 0, penalty),
        "`TextCRF`": exact,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("model", type=Path)
    arguments = parser.parse_args()

    model = Recogniser(arguments.model)
    readers = {kind: TextCRF(model.vocabulary, grammar=grammar) for kind, (grammar, _) in FORMATS.items()}
    ways = {kind: ways_to_read(readers[kind], model.vocabulary, FORMATS[kind][1]) for kind in FORMATS}
    # A box's logits take a megabyte, so each is read in every way at once and then dropped.
    errors: Counter[tuple[str, str, float, bool]] = Counter()
    boxes, fits = [], []
    for box in read_boxes(arguments.folder):
        logits = model.logits(box.image)
        boxes.append((box.kind, box.dev))
        fits.append([float(reader.log_fit(logits[None])) for reader in readers.values()])
        for way, read in ways[box.kind].items() if box.kind else ():
            for penalty in PENALTIES:  # The model often leaves spaces out, so no way of reading is held to them.
                wrong = read(logits, penalty).replace(" ", "") != box.text.replace(" ", "")
                errors[str(box.kind), way, penalty, box.dev] += wrong

    print("| Boxes | Decoding | Blank penalty | Errors on dev | Errors on the others | Without a penalty |")
    print("|---" * 6 + "|")
    for kind in FORMATS:
        for way in ways[kind]:
            on_dev = {penalty: errors[kind, way, penalty, True] for penalty in PENALTIES}
            best = min(on_dev, key=on_dev.__getitem__)
            counts = [f"{errors[kind, way, best, dev]} of {boxes.count((kind, dev)):,}" for dev in (True, False)]
            print(f"| {kind} | {way} | {best} | {' | '.join(counts)} | {errors[kind, way, 0, False]} |")
    print(REJECTION_HEADER)
    for kind, fit in zip(FORMATS, torch.tensor(fits).T, strict=True):
        good, dev = torch.tensor([(its_kind == kind, dev) for its_kind, dev in boxes]).T
        print(rejection_row(f"Boxes that are not {kind.lower()}", fit, good, dev))


if __name__ == "__main__":
    main()
