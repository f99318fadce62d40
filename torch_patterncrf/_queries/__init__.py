"""The differentiable queries, and the losses and measures that are built from them."""

from .information import entropy, kl_divergence
from .losses import REDUCTIONS, check_reduction, log_ratio, loss, reduced
from .posterior import Posterior, decode, evaluate, log_marginals, marginals, rank, score, span_log_probs
