"""ARPA, the text format of back-off n-gram models."""

from __future__ import annotations

import gzip
import io
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

BEGIN, FINISH, UNKNOWN = MARKERS = "<s>", "</s>", "<unk>"

Gram: TypeAlias = tuple[str, ...]
Grams: TypeAlias = dict[Gram, tuple[float, float]]
"""For each n-gram, two logarithms to base 10: the probability of its last item after the others, and its back-off."""

MAX_GRAMS = 5_000_000
"""The most n-grams of a model. Each takes about 250 bytes."""

_COUNT = re.compile(r"ngram\s+([0-9]{1,3})\s*=\s*([0-9]{1,18})")
_SECTION = re.compile(r"\\([0-9]{1,3})-grams:")
_OTHER_FORMATS = {
    b"mmap lm": "is in KenLM's binary format; give the ARPA file that it was built from",
    b"BZh": "is compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "is compressed with xz; unpack it, or use gzip",
    b"PK\x03\x04": "is a zip archive; unpack it",
    b"\xff\xfe": "is UTF-16 text; convert it to UTF-8",
    b"\xfe\xff": "is UTF-16 text; convert it to UTF-8",
    b"version https://git-lfs": "is only a Git LFS pointer; fetch the file with git lfs pull",
}


class Arpa(NamedTuple):
    """What a file holds."""

    order: int
    grams: Grams


def read_file(path: Path) -> Arpa:
    """Read a plain or gzipped file. A ``ValueError`` names the file and what is wrong with it."""
    try:
        with path.open("rb") as raw:
            file = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if raw.peek(2).startswith(b"\x1f\x8b") else raw
            for start, fault in _OTHER_FORMATS.items():
                if file.peek(len(start)).startswith(start):
                    raise ValueError(fault)
            with io.TextIOWrapper(file, "utf-8-sig", "surrogateescape") as text:
                return parse(text)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"{path}: its gzip data is cut off or damaged ({error})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def parse(lines: Iterable[str]) -> Arpa:
    """Read the lines of a file."""
    stripped = ((number, line.strip(" \t\r\n")) for number, line in enumerate(lines, 1))
    filled = ((number, line) for number, line in stripped if line)
    if not any(line == "\\data\\" for _, line in filled):
        raise ValueError("has no line \\data\\, so it is not an ARPA file")
    counts: dict[int, int] = {}
    for number, line in filled:
        if not (match := _COUNT.fullmatch(line)):
            break
        if int(match[1]) != len(counts) + 1:
            raise ValueError(f"line {number}: expected the count of {len(counts) + 1}-grams, got {line!r:.80}")
        counts[int(match[1])] = int(match[2])
    else:
        raise ValueError("is cut off before its first n-gram")
    if not counts:
        raise ValueError(f"line {number}: expected a count such as 'ngram 1=100', got {line!r:.80}")
    if (total := sum(counts.values())) > MAX_GRAMS:
        raise ValueError(f"has {total:,} n-grams, and the limit is {MAX_GRAMS:,}; prune it with the tool that made it")

    grams: Grams = {}
    for size, count in counts.items():
        found = 0
        if (match := _SECTION.fullmatch(line)) and int(match[1]) == size:
            number, line, found = _read_section(filled, size, size == len(counts), grams, count)
        elif count:
            raise ValueError(f"line {number}: expected \\{size}-grams:, got {line!r:.80}")
        if found != count:
            raise ValueError(f"its header counts {count:,} {size}-grams, but it lists {found:,}")
    if line != "\\end\\":
        raise ValueError(f"line {number}: expected \\end\\ after the {len(counts)}-grams, got {line!r:.80}")
    if (FINISH,) not in grams:
        raise ValueError(f"has no 1-gram {FINISH}, so no sentence could end")
    # Some toolkits write the unknown word in capitals.
    is_capital = ("<UNK>",) in grams and (UNKNOWN,) not in grams
    return Arpa(len(counts), renamed(grams, "<UNK>", UNKNOWN) if is_capital else grams)


def _read_section(
    lines: Iterator[tuple[int, str]], size: int, is_last: bool, grams: Grams, most: int
) -> tuple[int, str, int]:
    """Add the n-grams of one size to ``grams``, and return the next line's number, that line, and their count."""
    # Looking an item up here checks it, and lets all n-grams share one copy of it.
    items = {BEGIN: BEGIN} | {gram[0]: gram[0] for gram in grams if len(gram) == 1}
    for count, (number, line) in enumerate(lines):
        if line[0] == "\\":
            return number, line, count
        # Only blanks and tabs separate: an item may hold other white space, such as a no-break space.
        fields = [field for field in line.replace("\t", " ").split(" ") if field]
        try:
            if count == most:
                raise ValueError(f"there are more {size}-grams than the header counts")
            gram, values = _entry(fields, size, items)
            # A well-known recipe for pyctcdecode adds a second </s>. The first holds, as it does in KenLM.
            if gram in grams and gram != (FINISH,):
                raise ValueError("this n-gram is listed twice")
        except ValueError as error:
            if next(lines, None) is None:
                break
            raise ValueError(f"line {number}: {error}: {line!r:.80}") from None
        grams.setdefault(gram, (values[0], 0.0) if is_last or gram[-1] == FINISH else values)
    raise ValueError(f"is cut off within its {size}-grams: it has no line \\end\\")


def _entry(fields: list[str], size: int, items: dict[str, str]) -> tuple[Gram, tuple[float, float]]:
    try:
        probability, backoff = map(float, [fields[0], *(fields[size + 1 :] or ["0"])])
        if len(fields) <= size or not (probability < math.inf and backoff < math.inf):
            raise ValueError
    except ValueError:
        raise ValueError(f"expected a logarithm, {size} item{'s' * (size > 1)} and perhaps a back-off weight") from None
    try:
        if size == 1:
            fields[1].encode()
            return (fields[1],), (probability, backoff)
        return tuple([items[item] for item in fields[1 : size + 1]]), (probability, backoff)
    except UnicodeEncodeError:
        raise ValueError("the file is not UTF-8 text") from None
    except KeyError as error:
        raise ValueError(f"{error} is not among the 1-grams") from None


def renamed(grams: Grams, old: str, new: str) -> Grams:
    """The n-grams with another name for one item."""
    return {
        tuple(new if item == old else item for item in gram) if old in gram else gram: values
        for gram, values in grams.items()
    }


def as_text(order: int, grams: Grams) -> str:
    """A file's text. It keeps every digit, and has tabs where KenLM needs them."""
    sections: list[list[str]] = [[] for _ in range(order)]
    for gram, (probability, backoff) in grams.items():
        ending = f"\t{backoff!r}" if len(gram) < order else ""  # Even if it is 0: pyctcdecode skips a word without one.
        sections[len(gram) - 1].append(f"{probability!r}\t{' '.join(gram)}{ending}\n")
    counts = "".join(f"ngram {size}={len(lines)}\n" for size, lines in enumerate(sections, 1))
    listed = "".join(f"\n\\{size}-grams:\n{''.join(lines)}" for size, lines in enumerate(sections, 1))
    return f"\\data\\\n{counts}{listed}\n\\end\\\n"
