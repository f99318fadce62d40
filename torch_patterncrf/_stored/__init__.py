"""The formats that users keep on disk, which every later release must read."""

from .fingerprint import KnowsItsPatterns, model_of
from .loaders import StartsAtZero, StartsUniform, starting_at, zero_weight
from .pickles import current_attributes
