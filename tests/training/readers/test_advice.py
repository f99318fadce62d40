"""Every piece of advice in a message about a file is followed, and the command must then succeed without that message.

The options that a message spells out are taken from it, and each is tried. Advice in words is acted out by a function,
which runs only if the message has those words.
"""

import ast
import gzip
import json
import re
import shlex
from dataclasses import dataclass, field, replace
from pathlib import Path

import patterncrf_training
import pytest
from made_up import FIXTURES, SMALL, saved

GOOD = "Ada B-PER\nMoss I-PER\nleft O\nLima B-LOC\n\nTom B-PER\nis O\nin O\nOslo B-LOC\n\n"
TABS = GOOD.replace(" ", "\t")
CLASSES = "we PRON\nsail VERB\n\ngulls NOUN\ncry VERB\n\n" * 6
NUMBERED = "Ada 1\nleft 0\n\nTom 1\nis 0\n\n"
FIRST_MARKED = "5 I-<day>\nMay I-<month>\n\nfifth I-<day>\nday <day>\n\n" * 2
OBJECTS = '{"tokens": ["Ada", "left"], "tags": ["B-PER", "O"]}\n' * 2
TEXTS = '{"text": "Ada left", "label": [[0, 3, "PER"]]}\n' * 2
WORDS = "1\tAda\t_\tX\t_\t_\t_\t_\t_\t_\n2\tleft\t_\tY\t_\t_\t_\t_\t_\t_\n\n" * 2
SEGMENTS = ("1\twe" + "\t_" * 7 + "\tBeginSeg=Yes\n2\tleft" + "\t_" * 8 + "\n\n") * 2
RESULT = {"result": [{"value": {"start": 0, "end": 3, "labels": ["PER"]}}]}

# An option with its value, or one that needs none. "--column" followed by more words of the sentence is neither.
SPELLED_OUT = re.compile(
    r"(?<!leave out )(?<!of )(--allow-unseen-labels|--[a-z-]+[ =](?:'[^']*'|(?!and |named|is )[^\s,;)]+(?:,[^\s,;]+)*))"
)


@dataclass
class Run:
    """A command on one file, with a part of the message that it gets and the advice in words that this message has.

    The ``command`` "dev" is ``fit`` with this file as its dev file.
    """

    content: str | bytes
    says: str = ""
    advice: dict = field(default_factory=dict)
    options: str = ""
    command: str = "fit"
    name: str = "data"


def add(options):
    return lambda run, _: replace(run, options=f"{run.options} {options}")


def only(options):
    return lambda run, _: replace(run, options=options)


def write(content):
    return lambda run, _: replace(run, content=content, name="data")


def change(old, new):
    return lambda run, _: replace(run, content=run.content.replace(old, new))


def remove_the_line(run, message):
    lines = run.content.splitlines(keepends=True)
    del lines[int(re.search(rf"{run.name}:(\d+): ", message)[1]) - 1]
    return replace(run, content="".join(lines))


def tasks(*annotations):
    return json.dumps([{"data": {"text": "Ada left"}, "annotations": annotations}] * 2)


CONVERT = {"convert it to a token and its label on each line": write(GOOD)}
REWRITE = {"rewrite the labels in BIO": write(GOOD)}

RUNS = [
    # Bytes
    Run(GOOD.replace("Ada", "José").encode("cp1252"), "name the encoding that reads it"),
    Run(GOOD.replace("Ada", "é").encode("utf-32-le"), "NUL", {"needs its --encoding": add("--encoding utf-32-le")}),
    Run(GOOD.replace("Ada", "~x"), "not hz", {"name its --encoding": only("--encoding utf-8")}, "--encoding hz"),
    Run("é O\nè O\nà O\n".encode() + b"\xe9 O\n" + GOOD.encode(), "UTF-8", {"mend this line": change(b"\xe9", b"e")}),
    Run(GOOD, "unknown encoding", {"try utf-8": only("--encoding utf-8")}, "--encoding klingon"),
    Run(gzip.compress(GOOD.encode(), mtime=0), "compressed", {"unpack it": write(GOOD)}),
    Run(b"%PDF-1.7\n", "binary file", {"export its data as CoNLL": write(GOOD)}),
    # Formats
    Run("Ada\nleft\n", "one word a line", command="tag"),
    Run("her type is O\nhis was also O\n", "each line ends in a label", command="tag"),
    Run("Ada left\n", "plain text", {"leave it out": only("")}, "--token-column 1", "tag"),
    Run(GOOD, "has no labels", {"use CoNLL columns": only("--format conll")}, "--format text"),
    Run("Ada/NNP\nleft/VBD\n", "joined to its word", CONVERT),
    Run("1 walk_up\n2 sit_down\n\n" * 2, "if it is a table", CONVERT),
    Run("a N (X*\nb V *)\n\n" * 2, "brackets", CONVERT | {"plain labels with --column": add("--column 2")}),
    Run("text,label\nwe like it a lot,good\n\nit was far too long,bad\n", "a whole sentence on each row", CONVERT),
    Run("we like it a lot\nit was far too long\n".replace("\n", "\tx\n"), "for plain text", command="tag"),
    # Rows
    Run("My corpus\n" + TABS, "no tab", {"remove it": remove_the_line, "use tabs": change("My corpus", "My\tO")}),
    Run("My own corpus\n" + GOOD, "3 column", {"remove it": remove_the_line, "correct": change("own corpus", "O")}),
    Run(
        ("PART\n" + GOOD) * 3,
        "there are 3",
        {"remove all such lines": change("PART\n", ""), "correct": change("PART", "PART O")},
    ),
    Run("MY CORPUS\n\n" + CLASSES, "may be a title", {"remove it if so": remove_the_line}),
    Run("# note\n" + CLASSES, "may be comments", {"remove those that are comments": change("# note\n", "")}),
    Run(CLASSES + "# SYM\n# NUM\n", "as comments", {"put tabs between the columns": change("# ", "#\t")}),
    Run('word,tag\n",O\nb,O\n",O\n\nc,B-X\n', "does not end", {'is written """"': change('",', '"""",')}),
    Run("Ada B-PER\nleft O\n", "too few", {"add more": write(GOOD), "give --dev": add("--dev {file}")}),
    Run(GOOD.replace("\n\n", "\n") * 20, "too long", {"breaks between sentences missing": write(GOOD * 20)}),
    # Columns
    Run("a B-X O\nb I-X B-X\n\n" * 2, "could each hold the labels"),
    Run("word,upos,Gold tag\n" + "a,N,x\nb,V,y\n\n" * 2, "--column 'Gold tag'"),
    Run(
        "".join(f"{'xy'[i % 2]} {'w' * i} {'O' if i % 3 else 'B-X'}\n" + "\n" * (i == 9) for i in range(1, 30)),
        "tokens",
    ),
    Run(
        "".join(f"{i} _ {'O' if i % 3 else 'B-X'}\n" for i in range(1, 13)).replace("\n7", "\n\n7"),
        "numbers the tokens",
        {"name it with --token-column": add("--token-column 1")},
    ),
    Run(GOOD, "same column", {"set --column and": only("--column 2 --token-column 1")}, "--column 1 --token-column 1"),
    Run("".join(f"w{i} v{i}\n\n" for i in range(60)), "no column looks", {"name it with --column": add("--column 2")}),
    Run("a O X\nb O Y\n\n" * 2, "every token has", {"another --column": only("--column 3")}, "--column 2"),
    Run("a ? X\nb ? Y\n\n" * 2, "no token", {"another --column": add("--column 3")}, "--column 2 --unknown-label ?"),
    # CoNLL-U
    Run("My corpus\n" + WORDS, "10 tab", {"remove it": remove_the_line}, name="a.conllu"),
    Run(WORDS.replace("Y\t_", "Y"), "has 9", {"correct it": write(WORDS)}),
    Run(TABS, "read other columns", name="a.conllu"),
    Run(WORDS.replace("\n\n", "\n"), "word ID", {"blank line before this sentence missing": write(WORDS)}),
    Run(WORDS, "that are filled: upos", {"choose another --column": only("--column upos")}, "--column xpos"),
    Run(WORDS, "the labels are one of", {"one of upos": only("--column upos")}, "--column 1"),
    Run(WORDS.replace("_\n2", "ne=B-X\n2"), "MISC has spans too"),
    Run(SEGMENTS, "that are filled: misc", {"choose another --column": only("--column misc")}),
    Run(SEGMENTS, "use --column MISC", options="--column BeginSeg"),
    Run(
        WORDS.replace("Y", "X").replace("1\tAda\t_", "1\tAda\ta"),
        "one of lemma",
        {"one of": only("--column lemma")},
        "--column 1",
    ),
    # JSON
    Run("My corpus\n" + OBJECTS, "JSON", {"remove this line": remove_the_line}, name="a.jsonl"),
    Run(TEXTS.replace("}", ', "spans": [[4, 8, "X"]]}'), "could each hold the spans"),
    Run(TEXTS.replace("label", "marks"), "neither", {"name the spans with --column": add("--column marks")}),
    Run(tasks(RESULT, RESULT), "2 annotations", {"export one for each task": write(tasks(RESULT))}),
    Run(
        '{"text": "é ab", "spans": [{"start": 1, "end": 3, "label": "X", "text": "ab"}]}\n' * 2,
        "covers",
        {"offsets must count characters": change('1, "end": 3', '2, "end": 4')},
    ),
    Run("他们明天坐火车去南京\n", "is one token", {"put spaces between": write("他们 明天 去 南京\n")}, command="tag"),
    # Labels
    Run(TABS.replace("left\tO", "left\t"), "has no label", {"fill it in": write(TABS)}),
    Run(NUMBERED, "are numbers", {"name them with --labels": add("--labels O,B-PER")}),
    Run(NUMBERED, "not a BIO", {"name the numbers with --labels": add("--labels O,B-PER")}, command="evaluate"),
    Run(NUMBERED + "x 2\n", "none of", {"name them all": only("--labels O,B-PER,I-PER")}, "--labels O,B-PER"),
    Run(NUMBERED + "x -100\n", "--unknown-label=-100", options="--labels O,B-PER"),
    Run(NUMBERED, "does not occur", {"name the numbers": add("--labels VERB,NOUN,PRON")}, command="dev"),
    Run(GOOD, "none of", {"name them all": only("--labels O,B-PER,I-PER,B-LOC")}, "--labels O,B-LOC"),
    Run(re.sub("[BI]-", "", GOOD) + "on O\n", "if each run of one label is a span"),
    *(
        Run(re.sub(r"([BI])-(\w+)", form, GOOD) + "on O\n", "seem to mark spans", REWRITE)
        for form in (r"\2-\1", r"\2_\1", r"\1:\2", lambda mark: f"{mark[2]}.{mark[1]}".lower())
    ),
    Run(
        "# Columns are,word,tag\n" + "Ada,NNP,B-X\nleft,VBD,O\n\n" * 2,
        "as the header, though it may be a comment, so the tokens are in column 'word' (NNP, VBD)",
        {"choose the tokens with --token-column": add("--token-column 1")},
        name="a.csv",
    ),
    Run(GOOD.replace("left O", "left o"), "'o' is not a BIO", {"correct it": write(GOOD)}),
    Run(GOOD.replace("left O", "left ?"), "'?' is not a BIO", command="evaluate"),
    Run("Our notes\n" + GOOD, "'notes' is not a BIO", {"remove the line": remove_the_line}),
    Run(GOOD.replace("left O", "left Verb").replace(" O", " Rest"), "--outside-label", {"correct them": write(GOOD)}),
    Run(GOOD.replace(" O", " <none>"), "--outside-label", command="evaluate"),
    Run(GOOD, "has the outside label", {"correct --outside-label": only("--outside-label O")}, "--outside-label Rest"),
    Run(
        "".join(f"w{i} T{i} O\n" for i in range(6)),
        "not a BIO",
        {"choose another --column": only("--column 3")},
        "--column 2",
        "evaluate",
    ),
    Run(FIRST_MARKED, "both 'I-<day>' and '<day>' occur", REWRITE),
    Run(FIRST_MARKED + "of <day>\n" * 9, "seem to mark spans", REWRITE),
    Run(
        GOOD + "Zoë I-PER\n",
        "breaks BIO",
        {"correct it": change("Zoë I", "Zoë B"), "leave out --strict-labels": only("")},
        "--strict-labels",
    ),
    Run(
        "Ada B-PER B-PER\nLima B-CITY B-LOC\n",
        "does not occur in the training data",
        {"correct it": change("CITY", "LOC"), "choose another --column": only("--column 3")},
        "--column 2",
        "evaluate",
    ),
]

# These look like advice to the search below, but only name the option that a fault or a remark is about.
NOT_ADVICE = {
    "--column",
    "--column ",
    "--token-column",
    "; --strict-labels stops instead",
}
ADVICE = re.compile(
    r"--[a-z]|(^|[;:,] (or |so )?)(add|choose|convert|correct|export|fill|leave|mend|name|put|remove|rewrite|set|take"
    r"|try|unpack|use) "
)


@pytest.fixture
def attempt(patterncrf, tmp_path, monkeypatch):
    """Runs a command, and gives its exit status and its errors and warnings."""
    # Every check of a file comes before the first step of training, and a real run would add only time.
    monkeypatch.setattr("patterncrf_training.tagger.fit.train", lambda *_: NotMain)
    monkeypatch.setattr("patterncrf_training.readers.base.MAX_SENTENCE", 100)

    def run(case):
        file = saved(tmp_path, case.name, case.content)
        out = tmp_path / f"model{len(list(tmp_path.iterdir()))}"
        command, *start = {
            "fit": ("fit", file, "--out", out, *SMALL),
            "dev": ("fit", saved(tmp_path, "train", CLASSES), "--dev", file, "--out", out, *SMALL),
        }.get(case.command, (case.command, FIXTURES / "format_1", file))
        status, _, err = patterncrf(command, *start, *(o.format(file=file) for o in shlex.split(case.options)))
        return status, "\n".join(line for line in err.splitlines() if re.search("^patterncrf: |^warning: | --", line))

    return run


_MESSAGES = {}


def message_of(case, attempt):
    """What the command says before any advice is followed. Both tests need it, so it is kept."""
    if id(case) not in _MESSAGES:
        _MESSAGES[id(case)] = attempt(case)[1]
    return _MESSAGES[id(case)]


class NotMain:
    """The result of training in a process that writes no model."""

    is_main_process = False


@pytest.mark.parametrize("case", RUNS, ids=lambda case: case.says)
def test_following_the_advice_makes_the_command_succeed(attempt, case):
    message = message_of(case, attempt)
    assert case.says in message and all(words in message for words in case.advice), message
    spelled_out = [
        found for found in SPELLED_OUT.findall(message.split("; ", 1)[-1]) if not found.endswith(("...", ":"))
    ]
    ways = [*case.advice.values(), *map(add, spelled_out)]
    assert ways
    for way in ways:
        mended = way(case, message)
        status, remarks = attempt(mended)
        assert status == 0 and message not in remarks, (message, mended, remarks)


def phrases(path):
    """The strings and the fixed parts of f-strings in a source file, except docstrings, cut at their % fields."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    return {part for text in texts if isinstance(text, str) for part in re.split("%[sdr]", text)}


def test_every_piece_of_advice_in_the_source_is_followed_above(attempt):
    package = Path(patterncrf_training.__file__).parent
    written = set().union(*map(phrases, [*package.glob("readers/*.py"), package / "labels.py"]))
    advice = set(filter(ADVICE.search, written)) - NOT_ADVICE
    messages = "\n".join(message_of(case, attempt) for case in RUNS)
    assert len(advice) > 40 and sorted(phrase for phrase in advice if phrase not in messages) == []
