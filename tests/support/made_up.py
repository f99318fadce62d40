"""Made-up corpora for the tests of the training package and of the evidence scripts, and writers for their files."""

import itertools
import json
import pickle
import random
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parents[1] / "training" / "fixtures"
QUICK = {"accelerator": "cpu", "enable_progress_bar": False}
SMALL = ("--hidden-size", 8, "--max-epochs", 1, "--min-epoch-steps", 2, "--trainer.accelerator", "cpu")

PEOPLE = [["Ada"], ["Ada", "Moss"], ["Tom", "Reed"], ["Zoë", "van", "Dam"]]
PLACES = [["Oslo"], ["Lima"], ["New", "York"], ["San", "José"]]


def trips(count, seed):
    """Sentences such as 'Ada Moss flew to Oslo', with BIO labels."""
    generator = random.Random(seed)
    sentences = []
    for _ in range(count):
        person, place = generator.choice(PEOPLE), generator.choice(PLACES)
        middle = generator.choice([["flew", "to"], ["left"], ["is", "not", "in"]])
        tags = ["B-PER"] + ["I-PER"] * (len(person) - 1) + ["O"] * len(middle)
        sentences.append((person + middle + place, tags + ["B-LOC"] + ["I-LOC"] * (len(place) - 1)))
    return sentences


def write_columns(path, sentences):
    blocks = ["".join(f"{token}\t{tag}\n" for token, tag in zip(*sentence, strict=True)) for sentence in sentences]
    path.write_text("\n".join(blocks), encoding="utf-8")
    return path


def write_jsonl(path, sentences):
    path.write_text("".join(json.dumps({"tokens": tokens, "tags": tags}) + "\n" for tokens, tags in sentences))
    return path


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def write_letters(path, words_per_fold=12):
    """Three folds in the layout of letters.pickle. 'c' and 'd' look alike, so only a trigram tells them apart."""
    generator = np.random.default_rng(0)
    shapes = generator.random((26, 128)) < 0.3
    shapes[3] = shapes[2]
    table = {"data": [], "labels": [], "folds": np.repeat(np.arange(3), words_per_fold)}
    for index in range(3 * words_per_fold):
        labels = np.array([[0, 4, 2], [1, 4, 3]][index % 2])  # aec, bed
        table["data"].append(shapes[labels].astype(np.uint8))
        table["labels"].append(labels)
    path.write_bytes(pickle.dumps(table, protocol=4))
    return table


def write_read(path, start, count, strand="+", aligned=True):
    """A read whose current names the base and the one before it. Returns its bases."""
    import h5py

    random = np.random.default_rng(start)
    bases, lengths = random.integers(4, size=count), random.integers(7, 14, count)
    signal = np.repeat(500 + 120 * bases + 25 * np.roll(bases, 1), lengths) + random.normal(0, 3, lengths.sum())
    events = np.zeros(count, [("start", "<u4"), ("length", "<u4"), ("base", "S1")])
    events["start"], events["length"], events["base"] = (
        lengths.cumsum() - lengths,
        lengths,
        [b"ACGT"[b : b + 1] for b in bases],
    )
    with h5py.File(path, "w") as file:
        file["Raw/Reads/Read_1/Signal"] = np.append(np.zeros(30), signal).astype(np.int16)
        if aligned:
            group = file.create_group("Analyses/RawGenomeCorrected_000/BaseCalled_template")
            group.create_dataset("Events", data=events).attrs["read_start_rel_to_raw"] = 30
            group.create_group("Alignment").attrs.update(mapped_start=start, mapped_strand=strand)
    return bases.tolist()


def write_reads(folder):
    """Two reads across the start of a test block, one across the start of the dev part, and one without bases."""
    places = {"a": (5800, 500), "b": (200, 6000, "-"), "c": (29_900, 300), "d": (0, 200, "+", False)}
    return [write_read(folder / f"{name}.fast5", *place) for name, place in places.items()]


def write_proteins(path):
    """Ten proteins in TMbed's layout, whose residues give their labels away. One changes side without a crossing."""
    residues = str.maketrans("12HhU", "KDLLG")
    rows = ["UU" + "1" * n + "HHHHHHhh" + "2222" for n in range(1, 10)] + ["1122HHHHHHH11"]
    path.write_text("".join(f">p\n{row.translate(residues)}\n{row}\n" for row in rows))
    return path


def write_movements(folder):
    """A recording in HAPT's layout for each part. Its sensors give the activity away; 4 and 5 are postures."""
    activities, marks = np.repeat([0, 1, 4, 1, 5, 2, 4, 0], [20 * n for n in (10, 110, 40, 90, 30, 10, 30, 10)]), []
    for number, subject in enumerate((1, 20, 30), 1):
        sensors = np.random.default_rng(number).normal(0, 0.05, (len(activities) + 7, 6))
        sensors[: len(activities)] += np.eye(6)[activities]
        for name, columns in ("acc", sensors[:, :3]), ("gyro", sensors[:, 3:]):
            np.savetxt(folder / f"{name}_exp{number:02}_user{subject:02}.txt", columns, "%.3f")
        bounds = np.flatnonzero(np.diff(activities)) + 1
        marks += [(number, subject, activities[a], a + 1, b) for a, b in itertools.pairwise(bounds)]
    np.savetxt(folder / "labels.txt", marks, "%d")
    return folder
