"""Random one-layer encoders with tokenizers of their families' kinds, which know single letters."""

import json
import string
from pathlib import Path

import numpy as np
import soundfile
import transformers as hf
from tokenizers import Tokenizer, models, pre_tokenizers, processors

LETTERS = string.ascii_letters + ",.'"
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
MERGES = [("Ġ", letter) for letter in LETTERS]


def numbered(*pieces):
    return {piece: i for i, piece in enumerate(pieces)}


def byte_pieces(*special):
    return numbered(*special, "Ġ", *LETTERS, *map("".join, MERGES))


def unigrams(*special):
    return [(piece, 0.0) for piece in special] + [(p, -1.0) for p in ("▁", *LETTERS, *(f"▁{c}" for c in LETTERS))]


def bert():
    pieces = numbered("[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *LETTERS, *(f"##{c}" for c in LETTERS))
    tokenizer = hf.BertTokenizer(vocab=pieces, do_lower_case=False)
    return tokenizer, hf.BertConfig(vocab_size=len(tokenizer), max_position_embeddings=34, **SIZES)


def roberta():
    tokenizer = hf.RobertaTokenizer(vocab=byte_pieces("<s>", "<pad>", "</s>", "<unk>", "<mask>"), merges=MERGES)
    return tokenizer, hf.RobertaConfig(vocab_size=len(tokenizer), max_position_embeddings=34, **SIZES)


def modernbert():
    backend = Tokenizer(models.BPE(byte_pieces("[PAD]", "[UNK]", "[CLS]", "[SEP]"), MERGES))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.post_processor = processors.TemplateProcessing("[CLS] $A [SEP]", None, [("[CLS]", 2), ("[SEP]", 3)])
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="[PAD]", unk_token="[UNK]")
    ids = {"pad_token_id": 0, "cls_token_id": 2, "bos_token_id": 2, "sep_token_id": 3, "eos_token_id": 3}
    return tokenizer, hf.ModernBertConfig(vocab_size=len(tokenizer), max_position_embeddings=34, **ids, **SIZES)


def xlnet():
    tokenizer = hf.XLNetTokenizer(vocab=unigrams("<unk>", "<s>", "</s>", "<cls>", "<sep>", "<pad>", "<mask>"))
    return tokenizer, hf.XLNetConfig(vocab_size=len(tokenizer), d_model=16, n_layer=1, n_head=2, d_inner=16)


def qwen2():
    tokenizer = hf.Qwen2Tokenizer(vocab=byte_pieces("<|endoftext|>"), merges=MERGES)
    return tokenizer, hf.Qwen2Config(vocab_size=len(tokenizer), num_key_value_heads=2, **SIZES)


def t5():
    tokenizer = hf.T5Tokenizer(vocab=unigrams("<pad>", "</s>", "<unk>"), extra_ids=0)
    return tokenizer, hf.T5Config(vocab_size=len(tokenizer), d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2)


def gpt2():
    """Its tokenizer has no padding token."""
    tokenizer = hf.GPT2Tokenizer(vocab=byte_pieces("<|endoftext|>"), merges=MERGES)
    return tokenizer, hf.GPT2Config(vocab_size=len(tokenizer), n_embd=16, n_layer=1, n_head=2, n_positions=34)


FAMILIES = {family.__name__: family for family in (bert, roberta, modernbert, xlnet, qwen2, t5, gpt2)}


def tiny_config(kind, labels=("LABEL_0", "LABEL_1"), **options):
    """The configuration of a one-layer model of any type that has the usual names for its sizes."""
    names = {"id2label": dict(enumerate(labels)), "label2id": {name: i for i, name in enumerate(labels)}}
    return hf.AutoConfig.for_model(kind, **{"vocab_size": 120, "pad_token_id": 0} | SIZES | names | options)


def save_page_models():
    """Write stand-ins for the models of docs/guides/huggingface.md, under their names in the working folder."""
    pieces = numbered("[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "ada", "love", "##lace", "wrote", "ask", "grace")
    sizes = {"vocab_size": len(pieces), "hidden_size": 256}
    models = {
        "distilbert/distilbert-base-uncased": hf.BertModel(tiny_config("bert", **sizes)),
        "dslim/bert-base-NER": hf.BertForTokenClassification(tiny_config("bert", ["O", "B-PER", "I-PER"], **sizes)),
    }
    models["dslim/bert-base-NER"].classifier.bias.data[2] = 9  # Each word on its own would be I-PER.
    for name, model in models.items():
        model.save_pretrained(name)
        hf.BertTokenizer(vocab=pieces).save_pretrained(name)


def save_speech_files():
    """Write stand-ins for the model, the sound and the character list of docs/guides/ctc.md, in the working folder."""
    name = "facebook/wav2vec2-base-960h"
    pieces = numbered("<pad>", "<s>", "</s>", "<unk>", "|", *string.ascii_uppercase, "'")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 16}
    hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(vocab_size=len(pieces), conv_dim=[8] * 7, **sizes)).save_pretrained(name)
    Path(name, "vocab.json").write_text(json.dumps(pieces), encoding="utf-8")
    tokenizer = hf.Wav2Vec2CTCTokenizer(f"{name}/vocab.json")
    hf.Wav2Vec2Processor(hf.Wav2Vec2FeatureExtractor(), tokenizer).save_pretrained(name)
    soundfile.write("order.wav", np.sin(np.arange(16_000) ** 1.3), 16_000)
    Path("ppocr_keys_v1.txt").write_text("\n".join("0123456789.\u3000\uff11"), encoding="utf-8")


def save_encoder(family, folder, with_tokenizer=True):
    tokenizer, config = FAMILIES[family]()
    hf.AutoModel.from_config(config).save_pretrained(folder)
    if with_tokenizer:
        tokenizer.save_pretrained(folder)
    return str(folder)
