"""The differentiable queries, and the losses and measures that are built from them."""

from .information import entropy, kl_divergence
from .longest import by_gains, checked_marginals
from .losses import REDUCTIONS, check_reduction, log_ratio, loss, reduced
from .posterior import (
    Posterior,
    by_marginals,
    check_method,
    decode,
    evaluate,
    log_marginals,
    marginals,
    near_moves,
    rank,
    score,
    span_log_probs,
)
from .tokens import best_alignments, token_loss
