"""A Hugging Face token classifier whose CRF runs over words, not subwords. Needs the extra [hf]."""

import tempfile

import torch
from transformers import BertConfig, BertModel, BertTokenizer, TrainingArguments, pipeline

from torch_patterncrf import PatternCRF, PatternSet, constraints
from torch_patterncrf.hf import PatternCRFForTokenClassification, PatternCRFTrainer, encode_words

torch.manual_seed(0)
labels = ["O", "B-PER", "I-PER"]
sentences, tags = [["Ada", "Lovelace", "wrote"], ["ask", "Grace"]], [[1, 2, 0], [0, 1]]

# A tiny random encoder, so that this runs offline. For a real one: load_tokenizer(name), from_encoder(name, crf).
pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "ada", "love", "##lace", "wrote", "ask", "gr", "##ace"]
tokenizer = BertTokenizer(vocab={piece: index for index, piece in enumerate(pieces)})
encoder = BertModel(BertConfig(vocab_size=len(pieces), hidden_size=24, num_hidden_layers=1, intermediate_size=32))

crf = PatternCRF(PatternSet.ngrams(labels, 3), forbidden=constraints.tagging_scheme(labels, "BIO"))
model = PatternCRFForTokenClassification.from_encoder(encoder, crf)

# Each word's label goes to its first subword. The layer skips the other subwords, so a pattern spans whole words.
columns = encode_words(tokenizer, sentences, tags)
rows = [{name: column[row] for name, column in columns.items()} for row in range(len(sentences))]

with tempfile.TemporaryDirectory() as folder:
    arguments = TrainingArguments(folder, max_steps=30, learning_rate=0.02, use_cpu=True, disable_tqdm=True)
    trainer = PatternCRFTrainer(
        model, arguments, train_dataset=rows, processing_class=tokenizer, crf_learning_rate=0.05
    )
    trainer.train()
    trainer.save_model(folder)
    spans = pipeline("token-classification", model=folder, aggregation_strategy="simple")("Ada Lovelace wrote")

print(spans)
assert [(span["entity_group"], span["word"]) for span in spans] == [("PER", "Ada Lovelace")]
