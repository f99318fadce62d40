"""The formats that users keep on disk, which every later release must read."""

from . import pickles
from .fingerprint import KnowsItsPatterns
from .loaders import StartsAtZero, StartsUniform, starting_at
