"""A Hugging Face token classifier whose CRF runs over words, not subwords. Needs the extra [hf]."""

import torch
from transformers import BertConfig, BertForTokenClassification

from torch_patterncrf import PatternCRF, PatternSet, constraints

torch.manual_seed(0)
labels = ["O", "B-PER", "I-PER"]

# A tiny random model, so that this runs offline. In practice: AutoModelForTokenClassification.from_pretrained(...).
config = BertConfig(vocab_size=20, hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=32)
config.num_labels = len(labels)
encoder = BertForTokenClassification(config)
crf = PatternCRF(PatternSet.ngrams(labels, 3), forbidden=constraints.tagging_scheme(labels, "BIO"))

# What a fast tokenizer gives for "Ada Love ##lace wrote" and "ask Gr ##ace", with [CLS], [SEP] and padding.
input_ids = torch.tensor([[1, 5, 6, 7, 8, 2], [1, 9, 10, 11, 2, 0]])
word_ids = [[None, 0, 1, 1, 2, None], [None, 0, 1, 1, None, None]]
word_tags = [[1, 2, 0], [0, 1]]

# Keep each word's first subword. The chain closes over the rest, so a pattern spans whole words.
mask = torch.tensor([[word is not None and word not in row[:i] for i, word in enumerate(row)] for row in word_ids])
tags = torch.full_like(input_ids, -100)
tags[mask] = torch.tensor([tag for row in word_tags for tag in row])

optimiser = torch.optim.Adam([*encoder.parameters(), *crf.parameters()], lr=0.02)
for _ in range(30):
    optimiser.zero_grad()
    crf(encoder(input_ids, attention_mask=input_ids != 0).logits, tags).backward()
    optimiser.step()

# The loss took its mask from the -100 tags; decoding needs the same mask.
decoded = crf.decode(encoder.eval()(input_ids, attention_mask=input_ids != 0).logits, mask)
print([[labels[tag] for tag in row[kept]] for row, kept in zip(decoded, mask, strict=True)])
assert torch.equal(decoded, tags)
