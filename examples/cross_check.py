"""Check a layer's gradient two ways: against explicitly computed marginals, and against finite differences.

The algorithms are numbered as in the paper by Takhanov and Kolmogorov; see docs/reference/algorithms.md.
"""

import torch

from torch_patterncrf import START, PatternCRF, PatternSet, algorithms, diagnostics

torch.manual_seed(0)
patterns = PatternSet("HEC", ["HHHH", "ECE", "CC", (START, "C")])
crf = PatternCRF(patterns, dtype=torch.float64)
assert crf.weight is not None
torch.nn.init.normal_(crf.weight)
potentials = torch.randn(2, 8, len(patterns), dtype=torch.float64, requires_grad=True)
mask = torch.arange(8) < torch.tensor([[8], [5]])

# check_marginals compares with Algorithm 3, which shares no recurrence with the layer. An empty log shows that no row
# was handed to another method.
with diagnostics.record_recomputations() as log:
    difference = algorithms.check_marginals(
        patterns, potentials, mask, log_partition=crf.log_partition, weight=crf.weight
    )
print(f"autograd and Algorithm 3 differ by at most {difference:.1e}; recomputations: {log}")

print("gradcheck of the layer:", torch.autograd.gradcheck(lambda x: crf.log_partition(x, mask), potentials))
print(
    "gradcheck of Algorithm 1:",
    torch.autograd.gradcheck(lambda x: algorithms.ring_log_partition(patterns, x, mask), potentials, fast_mode=True),
)

# Leaving out the weight compares two different models, and the error says where they differ most.
try:
    algorithms.check_marginals(patterns, potentials, mask, log_partition=crf.log_partition)
except AssertionError as error:
    print("without the weight:", error)
