"""Train when most labels are unknown: allow every label there, and the loss sums over them."""

import torch

from torch_patterncrf import PatternCRF, PatternSet

torch.manual_seed(0)

# Made-up tags that go round 0, 1, 2, with noisy features. A fifth of the tags are known.
tags = (torch.randint(3, (128, 1)) + torch.arange(20)) % 3
gold = torch.nn.functional.one_hot(tags, 3).bool()
features = gold + torch.randn(128, 20, 3)
known = torch.rand(128, 20) < 0.2

# An unknown position allows every label. A tag of -100 would instead take it out and make its neighbours adjacent.
allowed = gold | ~known[..., None]

encoder, crf = torch.nn.Linear(3, 3), PatternCRF(PatternSet.linear_chain(3))
optimiser = torch.optim.Adam([*encoder.parameters(), *crf.parameters()], lr=0.1)
for _ in range(100):
    optimiser.zero_grad()
    crf(encoder(features), allowed).backward()
    optimiser.step()

accuracy = (crf.decode(encoder(features)) == tags)[~known].float().mean().item()
print(f"accuracy on the tags that it never saw: {accuracy:.3f}")
assert accuracy > 0.95
