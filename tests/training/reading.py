"""Reading and tagging the files of ``layouts`` without a trained model."""

import json

from layouts import LAYOUTS, NAMES, SENTENCES
from made_up import saved
from patterncrf_training import FileOptions, Prediction
from patterncrf_training.labels import read_gold
from patterncrf_training.schemes import spans
from patterncrf_training.tagger.tagger import tag_file


class Oracle:
    """Stands in for a tagger. It takes every sentence for one place."""

    labels = NAMES

    def __init__(self, trained_on):
        self._trained_on = trained_on

    def tag(self, sentences, confidence):
        rows = [["I-LOC" if i else "B-LOC" for i in range(len(tokens))] for tokens in sentences]
        return [Prediction(tags, [0.5] * len(tags) if confidence else None, spans(tags)) for tags in rows]


def read(path, trained_on=None, **options):
    corpus = read_gold(str(path), FileOptions(**options), trained_on, NAMES if trained_on else ())
    return [(block.tokens, block.tags) for block in corpus.sentences]


def layout_of(folder, name, **more):
    content, options = LAYOUTS[name]
    layout = read_gold(str(saved(folder, name, content)), FileOptions(**options, **more)).layout
    return json.loads(json.dumps(layout))


def tagged(path, trained_on, confidence=False, **options):
    return "".join(tag_file(Oracle(trained_on), str(path), FileOptions(**options), confidence))


ONE_PLACE = [(tokens, ["B-LOC"] + ["I-LOC"] * (len(tokens) - 1)) for tokens, _ in SENTENCES]
