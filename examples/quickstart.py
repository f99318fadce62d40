"""Learn a rule that no first-order CRF can hold: every run of `x` is exactly three long."""

import torch
from torch import Tensor

from torch_patterncrf import PatternCRF, PatternSet

torch.manual_seed(0)


def make_data(count: int) -> tuple[Tensor, Tensor]:
    """Made-up data for ``count`` sequences: one noisy feature for each position, and the tags (1 is ``x``)."""
    starts = torch.rand(count, 30) < 0.3
    tags = torch.tensor([[tag for start in row for tag in ([1, 1, 1, 0] if start else [0])][:30] for row in starts])
    return tags[..., None] + 0.6 * torch.randn(count, 30, 1), tags


train_features, train_tags = make_data(256)
test_features, test_tags = make_data(256)

accuracies = []
for max_length in 2, 5:
    patterns = PatternSet.ngrams(["o", "x"], max_length)
    encoder, crf = torch.nn.Linear(1, patterns.num_labels), PatternCRF(patterns)
    optimiser = torch.optim.Adam([*encoder.parameters(), *crf.parameters()], lr=0.1)
    for _ in range(150):
        optimiser.zero_grad()
        crf(encoder(train_features), train_tags).backward()
        optimiser.step()
    accuracies.append((crf.decode(encoder(test_features)) == test_tags).float().mean().item())
    print(f"patterns of up to {max_length} labels: accuracy {accuracies[-1]:.3f}")

for pattern, weight in crf.strongest_patterns(4):
    print(f"{weight:+.1f}  {crf.patterns.describe(crf.patterns.index(pattern))}")
assert accuracies[1] > accuracies[0]
