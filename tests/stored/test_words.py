"""A reader with words, as the first version that had them stored it."""

import json
import pickle
from pathlib import Path

import pytest

from torch_patterncrf.ctc import TextCRF

FOLDER = Path(__file__).parent


def test_a_reader_of_dict_format_2_and_pickle_format_6_gives_its_answers():
    pickled, logits, (expected,) = pickle.loads((FOLDER / "reader_6.pickle").read_bytes())
    for reader in pickled, TextCRF.from_dict(json.loads((FOLDER / "reader_2.json").read_text(encoding="utf-8"))):
        (found,) = reader.transcribe(logits, n=3)
        assert [one.text for one in found] == [one.text for one in expected]
        assert [one.log_prob for one in found] == pytest.approx([one.log_prob for one in expected], abs=1e-4)
