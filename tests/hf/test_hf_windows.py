"""Long sentences are cut into windows, on which the classifier trains under its scheme."""

import itertools
import re

import pytest
import torch

transformers = pytest.importorskip("transformers")

from tiny_encoders import FAMILIES  # noqa: E402

from torch_patterncrf import START, PatternCRF, PatternSet, constraints  # noqa: E402
from torch_patterncrf.hf import PatternCRFForTokenClassification as Classifier  # noqa: E402
from torch_patterncrf.hf import PatternCRFTrainer, encode_words, load_tokenizer  # noqa: E402
from torch_patterncrf.hf._cut_rows import CutRows  # noqa: E402

# For each scheme: a sentence's prefixes, and all valid labellings as an expression.
SCHEMES = {
    "BIO": ("OBIIIIIIIOBOBII", "(O|BI*)*"),
    "BIOES": ("OBIIIIIIEOSOBIE", "(O|S|BI*E)*"),
    "BILOU": ("OBIIIIIILOUOBIL", "(O|U|BI*L)*"),
    "BMES": ("SBMMMMMMESSSBME", "(S|BM*E)*"),
}
WORDS = list("abcdefghijklmno")


def labelled(scheme):
    letters = sorted(set(SCHEMES[scheme][0]))
    names = [letter if letter == "O" else f"{letter}-X" for letter in letters]
    return letters, names, [letters.index(letter) for letter in SCHEMES[scheme][0]]


@pytest.mark.parametrize(("size", "stride"), [(3, 0), (6, 0), (6, 1), (8, 5), (11, 4), (200, 3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_word_is_marked_once_and_each_row_says_where_it_is_from(encoder, family, size, stride):
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder(family), truncation_side="left")
    sentences = [[word + "x" * (i * i % 13) for i, word in enumerate(WORDS)], [], ["z"], WORDS]
    numbers = [list(range(len(words))) for words in sentences]
    columns = encode_words(tokenizer, sentences, numbers, max_length=size, stride=stride)
    assert len({len(column) for column in columns.values()}) == 1, "a batched Dataset.map needs that"
    seen = [[] for _ in sentences]
    for row, sentence in enumerate(columns["overflow_to_sample_mapping"]):
        marked = {piece: word for piece, word in enumerate(columns["labels"][row]) if word != -100}
        start, stop = columns["words_before"][row], len(sentences[sentence]) - columns["words_after"][row]
        assert list(marked.values()) == list(range(start, stop)) and len(columns["input_ids"][row]) <= size
        for piece, word in marked.items():
            assert (
                columns.word_ids(row)[piece] == word and columns.tokens(row)[piece][-1] == sentences[sentence][word][0]
            )
        seen[sentence] += marked.values()
    assert seen == numbers and columns["overflow_to_sample_mapping"].count(1) == 1
    batch = encode_words(tokenizer, sentences, max_length=size, stride=stride, tensors=True)
    wanted = [
        ids[i]
        for ids, tags in zip(columns["input_ids"], columns["labels"], strict=True)
        for i in range(len(ids))
        if tags[i] >= 0
    ]
    assert batch["input_ids"][batch["word_mask"] == 1].tolist() == wanted


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_loss_of_a_window_sums_over_all_ways_in_which_the_sentence_goes_on(encoder, scheme):
    letters, names, tags = labelled(scheme)
    model, gold = Classifier.from_encoder(encoder(), names), tags[2:4]
    for weight in model.classifier.parameters():
        torch.nn.init.normal_(weight, std=0.5)
    inputs = {"words_before": torch.tensor([2]), "words_after": torch.tensor([1])}
    output = model(torch.tensor([[5, 6, 7]]), labels=torch.tensor([[gold[0], -100, gold[1]]]), **inputs)
    every = itertools.product(range(len(names)), repeat=5)
    valid = torch.tensor(
        [path for path in every if re.fullmatch(SCHEMES[scheme][1], "".join(letters[i] for i in path))]
    )
    scores = model.crf.distribution(torch.zeros(len(valid), 5, len(names))).score(valid)
    scores = scores + output.potentials[0, 0, valid[:, 2]] + output.potentials[0, 2, valid[:, 3]]
    fits = (valid[:, 2:4] == torch.tensor(gold)).all(1)
    torch.testing.assert_close(output.loss, (scores.logsumexp(0) - scores[fits].logsumexp(0)) / 2)
    assert output.tags[0, ::2].tolist() == valid[scores.argmax(), 2:4].tolist()


@pytest.mark.parametrize("stock", [False, True], ids=["our collator", "stock collator"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_model_that_trains_on_windows_learns_the_labels_of_the_whole_sentence(encoder, tmp_path, scheme, stock):
    (_, names, tags), tokenizer = labelled(scheme), load_tokenizer(encoder())
    model = Classifier.from_encoder(encoder(), names)
    model.encoder.embeddings.position_embeddings.weight.requires_grad_(False).zero_()  # Only the word tells its label.
    columns = encode_words(tokenizer, [WORDS], [tags], max_length=6, stride=1)
    rows = [{name: column[row] for name, column in columns.items()} for row in range(len(columns["labels"]))]
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=60, learning_rate=0.02, use_cpu=True, save_strategy="no", disable_tqdm=True
    )
    collator = transformers.DataCollatorForTokenClassification(tokenizer) if stock else None
    trainer = PatternCRFTrainer(model, arguments, collator, rows, processing_class=tokenizer)
    trainer.train()
    result = trainer.predict(rows)
    assert result.predictions.argmax(2)[result.label_ids != -100].tolist() == tags
    assert model.eval()(**encode_words(tokenizer, [WORDS], tensors=True)).tags[0, 1:-1].tolist() == tags


def test_a_sentence_that_fits_one_window_is_scored_as_without_windows(encoder):
    (_, names, tags), tokenizer = labelled("BIOES"), load_tokenizer(encoder())
    model, sentences = Classifier.from_encoder(encoder(), names), [WORDS, ["a"]]
    whole, cut = (
        model(**encode_words(tokenizer, sentences, [tags, tags[:1]], tensors=True, **options))
        for options in ({}, {"max_length": 20, "stride": 2})
    )
    torch.testing.assert_close(dict(cut), dict(whole))


def test_a_window_may_cut_a_run_that_has_a_least_length(encoder):
    crf = PatternCRF(PatternSet(["o", "H"]), forbidden=constraints.min_run_length(["o", "H"], "H", 9))
    tags = [0] * 3 + [1] * 9 + [0] * 3
    batch = encode_words(load_tokenizer(encoder()), [WORDS], [tags], max_length=4, stride=0, tensors=True)
    assert 0 < Classifier.from_encoder(encoder(), crf)(**batch).loss < torch.inf


@pytest.mark.parametrize(
    ("before", "after", "allowed"),
    [(0, 99, "ooo"), (99, 0, "ooo"), (99, 99, "ooo ooH oHH HHH HHo Hoo"), (16, 99, "ooo")],
)
def test_a_rule_that_needs_more_than_the_free_positions_opens_the_sides_that_are_cut(encoder, before, after, allowed):
    crf = PatternCRF(PatternSet.linear_chain("oH"), grammar="o{40,} H{40,} o{40,}")
    torch.nn.init.normal_(crf.weight, std=0.1)
    model, ids = Classifier.from_encoder(encoder(), crf).eval(), torch.tensor([[5, 6, 7]] * 2)
    cut, chances = {"words_before": torch.tensor([before, 99]), "words_after": torch.tensor([after, 99])}, {}
    for row in map("".join, itertools.product("oH", repeat=3)):
        labels = torch.tensor([["oH".index(label) for label in row], [-100] * 3])
        if row in allowed:
            chances[row] = (-3 * model(ids, labels=labels, **cut).loss).exp()
        else:
            with pytest.raises(ValueError, match="row 0"):
                model(ids, labels=labels, **cut)
    assert sum(chances.values()).item() == pytest.approx(1, abs=1e-4)
    assert len(chances) == 1 or torch.autograd.grad(chances["HHH"], model.crf.weight)[0].any()
    model.crf.weight.data[1] = 30
    tags = model(ids, word_mask=torch.ones_like(ids), **cut).tags
    assert tags.tolist() == [[int("HHH" in allowed)] * 3, [1] * 3]


def test_the_first_window_of_a_long_sentence_still_starts_as_the_scheme_says(encoder):
    cut = {"words_before": torch.tensor([0]), "words_after": torch.tensor([99])}
    with pytest.raises(ValueError, match="row 0"):
        Classifier.from_encoder(encoder(), ["O", "B-X", "I-X"])(
            torch.tensor([[5, 6]]), labels=torch.tensor([[2, 0]]), **cut
        )


@pytest.mark.parametrize("tags", [[2, 2, 0, 0], [0, 0, 0, 2], [0, 0, 0, 7]], ids=["start", "inside", "range"])
def test_wrong_labels_are_still_refused(encoder, tags):
    batch = encode_words(load_tokenizer(encoder()), [WORDS[:4]], [tags], max_length=4, stride=0, tensors=True)
    with pytest.raises(ValueError, match=r"row \d"):
        Classifier.from_encoder(encoder(), ["O", "B-X", "I-X"])(**batch)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"stride": 1}, "needs max_length"),
        ({"max_length": 6, "stride": 4}, "stride must be from 0 to 3"),
        ({"max_length": 6, "stride": -1}, "stride must be from 0 to 3"),
        ({"max_length": 2, "stride": 0}, "max_length must be at least 3"),
    ],
)
def test_impossible_windows_are_refused(encoder, options, cause):
    with pytest.raises(ValueError, match=cause):
        encode_words(load_tokenizer(encoder()), [WORDS], **options)


@pytest.mark.parametrize(
    ("rules", "labels", "before", "after"),
    [
        (
            {"forbidden": [*map(tuple, ["aa", "ac", "ba", "bb", "cb", "cc"]), (START, "b"), (START, "c")]},
            [2, 0, 1],
            17,
            0,
        ),
        ({"grammar": "(.{19}a)*"}, [0, 0, 0, 0], 0, 36),
        ({"grammar": "(.{19}a)*"}, [0, 0, 0, 0], 36, 20),
    ],
    ids=["short words that chain", "only the end is cut", "a start that is too large to open"],
)
def test_each_side_is_opened_by_itself_and_for_any_kind_of_rule(rules, labels, before, after, monkeypatch):
    monkeypatch.setattr("torch_patterncrf._circuit.rules.machine.MAX_STATES", 2000)  # To reach it sooner.
    crf, labels = PatternCRF(PatternSet.linear_chain("abc"), **rules), torch.tensor([labels])
    rows = CutRows.around(9 * torch.eye(3)[labels], torch.tensor([before]), torch.tensor([after]))
    assert rows.loss(crf, labels, labels >= 0) < 0.01
    assert torch.equal(rows.decode(crf, labels >= 0)[0], labels)
