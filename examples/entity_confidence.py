"""Decode under BIO constraints, and put a probability on each entity."""

import torch

from torch_patterncrf import PatternCRF, PatternSet, constraints

labels = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]
crf = PatternCRF(PatternSet.linear_chain(labels), forbidden=constraints.tagging_scheme(labels, "BIO"))

# Made-up logits. On its own, each position would pick I-PER I-PER O B-LOC I-LOC, which is not valid.
tokens = ["Ada", "Lovelace", "left", "Kensington", "Gardens"]
logits = torch.tensor([[[0, 3, 4, 0, 0], [0, 1, 5, 0, 0], [5, 0, 0, 0, 0], [0, 2, 0, 3, 0], [1.5, 0, 0, 0, 2]]])
dist = crf.distribution(logits)
best = dist.mode[0].tolist()
assert labels[best[0]] == "B-PER"

for start, tag in enumerate(best):
    if labels[tag].startswith("B-"):
        inside, stop = labels.index("I-" + labels[tag][2:]), start + 1
        while best[stop : stop + 1] == [inside]:
            stop += 1
        # The entity is right only if it also ends there, so the next label may be anything but its continuation.
        allowed = torch.nn.functional.one_hot(torch.tensor([best]), len(labels)).bool()
        allowed[0, stop:] = torch.arange(len(labels)) != inside
        confidence = dist.span_log_prob(allowed, [(0, start, min(stop + 1, len(best)))]).exp().item()
        print(f"{labels[tag][2:]} {' '.join(tokens[start:stop])}: {confidence:.2f}")
