"""Move a trained model from pytorch-crf, then give it longer patterns. Needs pytorch-crf installed."""

import torch
import torchcrf

from torch_patterncrf import PatternSet
from torch_patterncrf.compat import CRF

torch.manual_seed(0)
emissions, tags = torch.randn(4, 10, 5), torch.randint(5, (4, 10))
mask = torch.arange(10) < torch.tensor([[10], [7], [4], [1]])
old = torchcrf.CRF(5, batch_first=True)

# Step 1: change the import. Checkpoints and calls stay as they are.
new = CRF(5, batch_first=True)
new.load_state_dict(old.state_dict())
torch.testing.assert_close(new(emissions, tags, mask), old(emissions, tags, mask))
assert new.decode(emissions, mask) == old.decode(emissions, mask)

# Step 2: add patterns at weight 0. The distribution is the same, but the call now gives the loss, not its negative.
crf = new.to_pattern_crf(PatternSet.from_sequences(tags.masked_fill(~mask, -100), 5, max_length=4))
torch.testing.assert_close(crf(emissions, tags, mask, reduction="sum"), -old(emissions, tags, mask))
assert [row[kept].tolist() for row, kept in zip(crf.decode(emissions, mask), mask, strict=True)] == old.decode(
    emissions, mask
)
print("same predictions, now from", crf)
