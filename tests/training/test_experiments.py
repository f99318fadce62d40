"""The data modules of the shipped configs."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from made_up import write_movements, write_reads
from patterncrf_training import InputError
from patterncrf_training.experiments import BodyMovements, MembraneProteins, NanoporeReads


def test_no_read_and_no_position_is_in_both_training_and_testing(tmp_path):
    a, b, c, _ = write_reads(tmp_path)
    parts = NanoporeReads(tmp_path).stretches
    bases = {name: [stretch.bases.tolist() for stretch in part] for name, part in parts.items()}
    # The second read is on the other strand, so it starts in the test block. The third starts in one too.
    assert bases == {"train": [b[200:]], "dev": [c[100:]], "test": [a[200:]]}
    (stretch,) = parts["test"]
    levels = stretch.signal[stretch.starts]
    assert all(levels[stretch.bases == base].max() < levels[stretch.bases == base + 1].min() for base in range(3))


def test_the_chunks_depend_on_the_epoch_and_not_on_what_was_read_before(tmp_path):
    write_reads(tmp_path)
    data = NanoporeReads(tmp_path, chunk=64, batch_size=2, epoch_steps=3)

    def epochs(*numbers):
        loader = data.train_dataloader()
        for number in numbers:
            data.trainer = SimpleNamespace(current_epoch=number)
            yield torch.cat([signal for signal, _ in loader])

    (first, second), (resumed,) = epochs(0, 1), epochs(1)
    assert first.shape == (6, 64) and torch.equal(second, resumed) and not torch.equal(first, second)


def test_a_folder_that_cannot_be_used_says_why(tmp_path):
    with pytest.raises(InputError, match="has 0 FAST5 files that Tombo has aligned"):
        NanoporeReads(tmp_path)
    (tmp_path / "a.fast5").write_text("ACGT")
    with pytest.raises(InputError, match=r"a\.fast5: not a FAST5 file"):
        NanoporeReads(tmp_path)


def test_a_crop_keeps_the_signal_with_its_labels(tmp_path):
    data = BodyMovements(write_movements(tmp_path), crop=50, batch_size=3, epoch_steps=4)
    assert [len(part) for part in data.recordings.values()] == [1, 1, 1]
    for signal, labels in (*data.train_dataloader(), *data.test_dataloader()):
        assert torch.equal(signal.unflatten(1, (-1, 20)).mean(2).argmax(2), labels) and labels.shape in (
            (3, 50),
            (1, 330),
        )
    (tmp_path / "labels.txt").write_text("1 1 5 250 1232\n1 1 7")
    with pytest.raises(InputError, match=r"labels\.txt: expected 5 numbers"):
        BodyMovements(tmp_path)


def proteins(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    return MembraneProteins([tmp_path / "a"])


@pytest.mark.parametrize(("labels", "expected"), [(b"U1H", ["SioHB", "i", "H"]), (b"12H", ["io", "io", "H"])])
def test_unresolved_residues_and_contradictory_sides_are_left_open(tmp_path, labels, expected):
    ((_, (allowed,)),) = proteins(tmp_path, b">a\nAAA\n%b\n" % labels * 5).test_dataloader()
    assert ["".join(itertools.compress("SioHB", position)) for position in allowed] == expected


def test_a_file_from_windows_is_read(tmp_path):
    data = proteins(tmp_path, b"\xef\xbb\xbf" + b">a\r\nmkl \r\n1h2\r\n\r\n" * 5)
    assert data.proteins["train"] == [("a", "MKL", "iHo")] * 3


@pytest.mark.parametrize("record", [b">b\nAA\n1\n", b">b\nAA\n", b">b\nAA\n1X\n", b"b\nAA\n11\n", b">b\nA*\n11\n"])
def test_a_bad_record_is_located(tmp_path, record):
    with pytest.raises(InputError, match="a:5: "):
        proteins(tmp_path, b">a\nAA\n11\n\n" + record)
