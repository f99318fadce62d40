"""Write every stored format, with rules in it, and the answers that this commit gives.

Run it once at a release, with the release's short hash: ``python tests/stored/write_files.py tests/stored/HASH``.
"""

import contextlib
import json
import os
import pickle
import re
import shutil
import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from torch_patterncrf import END, START, Acceptor, PatternCRF, PatternSet, Regex, compat, constraints
from torch_patterncrf.ctc import TextCRF, TokenCRF

PATTERNS = PatternSet(
    "SioH", ["HH", "ioi", (START, "S"), ("o", END), Regex("[^H]H{2,3}[^H]"), Regex("iH+o"), Regex("i$")]
)
FORBIDDEN = ("o", "o", "o", "o"), Regex("iH+i")
EVEN_HELICES = Acceptor([(odd, label, odd ^ (label == "H")) for odd in (0, 1) for label in "SioH"], start=0, final=[0])
GRAMMAR = Regex("S* [io]+ (H{2,} [io]+)*"), EVEN_HELICES
SPANS = torch.tensor([[0, 1, 4], [0, 2, 9], [2, 0, 3]])
SENTENCES = [["Ada", "Moss", "left", "Oslo", "."], ["Lima", "is", "far"]]
TEXT = "Ada Moss left Oslo, for Lima."
VOCABULARY = ["1", "2", "", ".", "25", "a", "B", "x", "y", ""]
READER = {
    "blank": 2,
    "grammar": [r"\d+(\.\d+)?[aB]*", r".{1,6}"],
    "forbidden": ["111"],
    "patterns": {r"2\b": 0.5, re.compile("ab", re.IGNORECASE): -1.0},
}


class Queries(torch.nn.Module):
    """Every query that has an operator, by name."""

    def __init__(self, crf):
        super().__init__()
        self.crf = crf

    def forward(self, potentials, tags, mask, spans):
        crf, dist = self.crf, self.crf.distribution(potentials, mask)
        top_tags, top_log_probs = dist.topk(3)
        return {
            "loss": crf(potentials, tags, mask, reduction="none"),
            "log_z": crf.log_partition(potentials, mask),
            "marginals": crf.marginals(potentials, mask),
            "best": crf.decode(potentials, mask),
            "safest": crf.decode(potentials, mask, method="posterior"),
            "log_prob": dist.log_prob(tags),
            "entropy": dist.entropy(),
            "log_marginals": dist.label_log_marginals(),
            "span_log_probs": dist.span_log_prob(tags, spans),
            "top_tags": top_tags,
            "top_log_probs": top_log_probs,
            "cold_sample": crf.sample(1000 * potentials, mask),
        }


def weight_gradient(results, weight):
    """Of a sum that passes through the derivative of every differentiable operator."""
    logs = results["log_marginals"]
    parts = results["loss"], results["entropy"], results["span_log_probs"], logs[logs.isfinite()] / 10
    return torch.autograd.grad(sum(part.sum() for part in parts), weight)[0]


def write_layer():
    crf = PatternCRF(PATTERNS, forbidden=FORBIDDEN, grammar=GRAMMAR)
    crf.weight.data.normal_()
    potentials = torch.randn(3, 9, len(PATTERNS))
    mask = torch.arange(9) < torch.tensor([[9], [7], [4]])
    mask[1, 2] = False
    inputs = potentials, crf.sample(potentials, mask)[0], mask, SPANS
    results = Queries(crf)(*inputs)
    answers = {**dict(zip(("potentials", "tags", "mask", "spans"), inputs, strict=True)), **results}
    answers["weight_gradient"] = weight_gradient(results, crf.weight)

    chain, drop_in = PatternCRF(PatternSet.linear_chain("SioH")), compat.CRF(4, batch_first=True)
    chain.weight.data.normal_()
    answers["chain_log_z"] = chain.log_partition(potentials[..., :4], mask)
    answers["drop_in_likelihood"] = drop_in(potentials[..., :4], inputs[1], mask, "none")

    for name, described in ("patterns", PATTERNS), ("layer", crf), ("chain", chain):
        Path(f"{name}.json").write_text(json.dumps(described.to_dict()))
    with torch.no_grad():
        dist = crf.distribution(potentials, mask)
    pickled = {"layer": crf, "patterns": PATTERNS, "rules": (FORBIDDEN, GRAMMAR), "distribution": dist}
    for name, thing in (pickled | {"chain": chain, "drop_in": drop_in}).items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
    torch.save(crf, "layer.pt")
    torch.save((PATTERNS, FORBIDDEN, GRAMMAR), "described.pt")
    torch.save(crf.state_dict(), "state_dict.pt")
    save_file(crf.state_dict(), "state_dict.safetensors")

    rows, time = torch.export.Dim("rows"), torch.export.Dim("time")
    shapes = *[{0: rows, 1: time}] * 3, {0: torch.export.Dim("spans")}
    save_program(torch.export.export(Queries(crf), inputs, dynamic_shapes=shapes), "program.pt2")
    return answers


def save_program(program, name):
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds paths of the machine that exported the program.
    torch.export.save(program, name)


class Divergence(torch.nn.Module):
    """From a free layer to one with a grammar. It is infinite unless the potentials rule out what the grammar does."""

    def __init__(self):
        super().__init__()
        self.free = PatternCRF(PatternSet("ab", ["ab"]))
        self.strict = PatternCRF(PatternSet("ab", ["bb"]), grammar="a.*")
        self.free.weight.data.normal_()

    def forward(self, potentials):
        return torch.distributions.kl_divergence(*(crf.distribution(potentials) for crf in (self.free, self.strict)))


def write_divergence():
    model, potentials = Divergence(), torch.randn(2, 5, 2)
    potentials[0, 0, 1] = -torch.inf
    save_file({"potentials": potentials, "divergence": model(potentials).detach()}, "divergence.safetensors")
    save_program(torch.export.export(model, (potentials,)), "divergence.pt2")


def reader_answers(reader, logits, tokens, mask):
    """What a reader says, as tensors by name, and its transcripts."""
    loss = reader(logits, tokens, mask, reduction="none")
    answers = {"reader_loss": loss, "log_fit": reader.log_fit(logits, mask)}
    answers["reader_gradient"] = torch.autograd.grad(loss.sum(), reader.weight)[0]
    return answers, [[each.text, each.tokens, list(map(list, each.frames))] for each in reader.decode(logits, mask)]


def write_reader():
    reader = TextCRF(VOCABULARY, **READER)
    reader.weight.data += torch.randn(2)
    logits, mask = torch.randn(3, 9, len(VOCABULARY)), torch.arange(9) < torch.tensor([[9], [7], [4]])
    tokens = torch.tensor([[0, 3, 4, 5, 6], [1, 1, -100, -100, -100], [4, 3, 1, -100, -100]])
    answers, transcripts = reader_answers(reader, logits, tokens, mask)
    inputs = logits, reader.crf.sample(logits, mask)[0], mask, SPANS
    answers |= dict(zip(("logits", "tags", "mask", "spans"), inputs, strict=True)) | {"tokens": tokens}
    answers |= Queries(reader.crf)(*inputs)
    save_file({name: value.detach().clone() for name, value in answers.items()}, "reader_answers.safetensors")
    Path("transcripts.json").write_text(json.dumps(transcripts))

    Path("reader.json").write_text(json.dumps(reader.to_dict()))
    with torch.no_grad():
        dist = reader.crf.distribution(logits, mask)
    frozen = TextCRF(VOCABULARY, **READER, learn_weights=False, backend="torch")
    pickled = {"reader": reader, "frozen_reader": frozen, "frames": reader.crf, "frame_distribution": dist}
    for name, thing in pickled.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
    torch.save(reader.state_dict(), "reader_state_dict.pt")
    torch.save(reader.crf.state_dict(), "frames_state_dict.pt")
    save_program(torch.export.export(Queries(reader.crf), inputs), "frames.pt2")


class TokenQueries(torch.nn.Module):
    """The operators of a ``TokenCRF``, and the layer's decoding by the longest words."""

    def __init__(self):
        super().__init__()
        self.crf, self.layer = TokenCRF(PATTERNS, forbidden=FORBIDDEN, grammar=GRAMMAR), PatternCRF(PATTERNS)
        self.crf.weight.data.normal_()

    def forward(self, potentials, tokens, mask):
        return {
            "log_prob": self.crf.log_prob(potentials, tokens, mask),
            "marginals": self.crf.marginals(potentials, mask),
            "longest": self.layer.decode(potentials[..., : len(PATTERNS)], mask, method="pattern_posterior"),
        }


def write_token_crf():
    model, mask = TokenQueries(), torch.arange(9) < torch.tensor([[9], [7]])
    inputs = torch.randn(2, 9, model.crf.num_columns), torch.tensor([[0, 1, 3, 3, 2], [1, 2, -100, -100, -100]]), mask
    answers = dict(zip(("potentials", "tokens", "mask"), inputs, strict=True)) | model(*inputs)
    save_file({name: value.detach().clone() for name, value in answers.items()}, "token_answers.safetensors")
    Path("token_crf.json").write_text(json.dumps(model.crf.to_dict()))
    Path("token_crf.pickle").write_bytes(pickle.dumps((model.crf, model.crf.decode(inputs[0], mask))))
    torch.save(model.crf.state_dict(), "token_state_dict.pt")
    save_program(torch.export.export(model, inputs), "token_crf.pt2")


def write_kept_head():
    """A classifier whose head has several layers, which needs format 2 of the configuration."""
    import transformers
    from tiny_encoders import FAMILIES

    from torch_patterncrf import hf

    config = FAMILIES["modernbert"]()[1]
    config.id2label = dict(enumerate(["O", "B-PER", "I-PER"]))
    config.label2id = {name: index for index, name in config.id2label.items()}
    stock = transformers.AutoModelForTokenClassification.from_config(config)
    model = hf.PatternCRFForTokenClassification.from_classifier(stock).eval()
    for weight in model.parameters():
        weight.data += 0.3 * torch.randn_like(weight)
    model.save_pretrained("kept_head")
    ids = torch.tensor([[5, 9, 7, 8, 6]])
    output = model(input_ids=ids, word_mask=torch.ones_like(ids))
    return {"kept_head_input_ids": ids, "kept_head_tags": output.tags, "kept_head_logits": output.logits}


def write_classifier(encoder):
    import transformers

    from torch_patterncrf import hf

    labels = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]
    crf = PatternCRF(
        PatternSet(labels, [*PatternSet.linear_chain(labels), Regex("<B-PER> <I-PER>+ O")]),
        forbidden=[*constraints.tagging_scheme(labels), Regex("<B-LOC> O* <B-LOC>")],
        grammar="<B-.*> .*",
    )
    crf.weight.data.normal_()
    model, tokenizer = hf.PatternCRFForTokenClassification.from_encoder(encoder, crf), hf.load_tokenizer(encoder)
    model.classifier.weight.data.normal_()
    model.save_pretrained("classifier")
    tokenizer.save_pretrained("classifier")
    inputs = hf.encode_words(tokenizer, SENTENCES, tensors=True)
    output = model(**inputs)
    found = transformers.pipeline("ner", model="classifier", aggregation_strategy="simple")(TEXT)
    Path("classifier_output.json").write_text(json.dumps(found, default=float))
    answers = {name: inputs[name] for name in ("input_ids", "word_mask")} | {
        "tags": output.tags,
        "logits": output.logits,
    }
    return {f"classifier_{name}": value for name, value in answers.items()}


def write_model_folders(encoder):
    from patterncrf_training.cli import main

    people, places = ["Ada", "Ada Moss", "Tom", "Eve Lee"], ["Oslo", "San Jose", "Lima"]
    with open("train.conll", "w") as file:
        for person in people:
            for place in places:
                for text, kind in (person, "PER"), ("flew to", None), (place, "LOC"):
                    for index, word in enumerate(text.split()):
                        print(word, f"{'BI'[index > 0]}-{kind}" if kind else "O", file=file)
                print(file=file)
    Path("model_input.txt").write_text("Eve Moss flew to San Jose\nto Lima flew Tom\n")
    rules = ["--grammar", "<B-PER> .*", "--forbid", "<B-LOC> .* <B-PER>", "--pattern", "O+ <B-LOC>"]
    # An outside label other than O needs format 3.
    Path("other.conll").write_text(Path("train.conll").read_text().replace(" O\n", " none\n"))
    runs = {
        "model": ["train.conll", *rules, "--hidden-size", "4"],
        "transformer_model": ["train.conll", *rules, "--encoder", encoder],
        "outside_model": ["other.conll", "--hidden-size", "4"],
    }
    for name, options in runs.items():
        assert main(["fit", *options, "--out", name, "--decode", "posterior", "--max-epochs", "1"]) == 0
        shutil.rmtree(f"{name}/logs")
        with open(f"{name}_output.txt", "w") as file, contextlib.redirect_stdout(file):
            assert main(["tag", name, "model_input.txt", "--format", "text", "--confidence"]) == 0
    os.remove("train.conll")
    os.remove("other.conll")


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).resolve().parents[1] / "support"))
    from tiny_encoders import save_encoder

    os.mkdir(sys.argv[1])
    os.chdir(sys.argv[1])
    torch.manual_seed(0)
    encoder = save_encoder("roberta", "tiny-roberta")
    answers = write_layer() | write_classifier(encoder) | write_kept_head()
    save_file({name: value.detach().clone() for name, value in answers.items()}, "answers.safetensors")
    write_model_folders(encoder)
    write_divergence()
    write_reader()
    write_token_crf()
    shutil.rmtree(encoder)
