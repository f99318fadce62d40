"""The pages of the manual, and an enumeration that checks what they compute. It shares no code with the library."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import torch
from torch.testing import assert_close

from torch_patterncrf import END, START

ROOT = Path(__file__).parents[2]
PAGES = [
    *(ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
]

# Valid BIO, with one character for each label: B and I for the first type, b and i for the second.
BIO_LETTERS, VALID_BIO = "OBIbi", "(O|BI*|bi*)*"


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def snippets(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def spelled(tags, letters):
    """Each row of labels as a string, without its masked positions."""
    return ["".join(letters[tag] for tag in row if tag != -100) for row in tags.flatten(0, -2).tolist()]


def enumerate_rows(patterns, letters, potentials, *, weight=0, allowed=".*"):
    """Every labelling of one row that matches ``allowed``, for a set of words and ``[time, columns]`` potentials.

    Returns:
        ``tags`` ``[labellings, time]``, their ``texts`` and ``scores``, ``log_z``, their ``probabilities``, and the
        ``marginals`` ``[time, patterns]``.
    """
    time = len(potentials)
    texts = [text for text in map("".join, itertools.product(letters, repeat=time)) if re.fullmatch(allowed, text)]
    tags = torch.tensor([list(map(letters.index, text)) for text in texts])
    ends_here = torch.zeros(len(texts), time, len(patterns), dtype=torch.float64)
    for column, pattern in enumerate(patterns):
        word = torch.tensor([patterns.labels.index(label) for label in pattern if label not in (START, END)])
        for stop in range(len(word), time + 1):
            if (pattern[0] != START or stop == len(word)) and (pattern[-1] != END or stop == time):
                ends_here[:, stop - 1, column] = (tags[:, stop - len(word) : stop] == word).all(1)
    wide = torch.nn.functional.pad(potentials, (0, len(patterns) - potentials.shape[1]))
    scores = (ends_here * (wide + weight).detach()).sum((1, 2))
    probabilities = scores.softmax(0)
    marginals = torch.einsum("n,ntk->tk", probabilities, ends_here)
    return SimpleNamespace(
        tags=tags,
        texts=texts,
        scores=scores,
        log_z=scores.logsumexp(0),
        probabilities=probabilities,
        marginals=marginals,
    )


def assert_same(actual, expected):
    """Equal to the precision of the less precise of the two."""
    assert_close(actual, expected, check_dtype=False)
