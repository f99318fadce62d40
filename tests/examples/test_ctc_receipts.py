"""The receipts experiment of examples/, ctc_receipts and ctc_trials, on made-up scans."""

import importlib
import sys
from pathlib import Path

import onnx
import onnx.parser
import pytest
import torch
from PIL import Image

VOCABULARY = ["", *"0123456789.,/-:APMO", " "]


@pytest.fixture
def receipts(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.chdir(tmp_path)
    # Its "probabilities" are its input, so that a test can see that.
    model = onnx.parser.parse_model(
        """<ir_version: 8, opset_import: ["" : 18]> echo (float[1, 3, 48, W] x) => (float[1, 3, 48, W] y) {
            y = Exp(x)
        }"""
    )
    onnx.helper.set_model_props(model, {"character": "\n".join(VOCABULARY[1:-1])})
    onnx.save(model, "model.onnx")
    return importlib.import_module("ctc_receipts")


@pytest.mark.parametrize(("width", "scaled", "padded"), [(20, 40, 320), (200, 400, 400)])
def test_an_image_is_scaled_to_the_height_and_padded(receipts, width, scaled, padded):
    model = receipts.Recogniser(Path("model.onnx"))
    planes = model.logits(Image.new("RGB", (width, 24), "red"))
    assert model.vocabulary == VOCABULARY and planes.shape == (3, 48, padded)
    torch.testing.assert_close(planes[..., :scaled], torch.tensor([-1.0, -1, 1])[:, None, None].expand(3, 48, scaled))
    assert not planes[..., scaled:].any()


def seen(*frames):
    """Logits in which each frame's first character is the likeliest, and its second is next."""
    logits = torch.zeros(2 * len(frames), len(VOCABULARY))
    logits[1::2, 0] = 40
    for index, frame in enumerate(frames):
        logits[2 * index, [VOCABULARY.index(char) for char in frame]] = torch.tensor([40.0, 35])[: len(frame)]
    return logits


BOXES = [
    ("1.50", seen(*"1.50")),
    ("2.00", seen("2", ".", "O0", "0")),  # Any list of characters mends this one.
    ("3.25", seen("3", "1.", "2", "5")),  # Only the grammar mends this one.
    ("01/02/18", seen(*"01/02/18")),
    *[("O, O", seen(*"O, O"))] * 10,
]


def test_the_tables(receipts, monkeypatch, capsys):
    for folder in "box", "img":
        Path("data", folder).mkdir(parents=True)
    # A box's width says which it is.
    lines = [f"0,0,{width},0,{width},9,0,9,{text}\r\n" for width, (text, _) in enumerate(BOXES, 1)]
    for name in "abcd":
        Image.new("L", (20, 9)).save(f"data/img/{name}.jpg")
        Path(f"data/box/{name}.csv").write_bytes("".join(lines).encode())
    monkeypatch.setattr(receipts.Recogniser, "logits", lambda self, image: BOXES[image.width - 1][1])
    monkeypatch.setattr(sys, "argv", ["ctc_receipts.py", ".", "model.onnx"])
    receipts.main()
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    assert [row[3:5] for row in rows[1:4]] == [["2 of 3", "6 of 9"], ["1 of 3", "3 of 9"], ["0 of 3", "0 of 9"]]
    assert [row[4] for row in rows[4:7]] == ["0 of 3"] * 3
    assert [row[2:] for row in rows[8:]] == [["9", "100.0", "6", "100.0"], ["3", "100.0", "12", "100.0"]]


def test_a_folder_without_boxes_is_named(receipts):
    with pytest.raises(SystemExit, match="expected the boxes of the receipts as nowhere"):
        next(receipts.read_boxes(Path("nowhere")))
