"""The formats that users keep on disk, which every later release must read."""

from . import pickles
from .fingerprint import fingerprint, mismatch, other_size
from .loaders import FINGERPRINT, LoadsExtraState, StartsAtZero, StartsUniform
