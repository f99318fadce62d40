"""The names in pickles. A pickle names a module for each class and function, so it would pin the package's layout.

Pickles therefore name only public modules and this one. Format 1 named private modules, which are imitated here.
"""

from __future__ import annotations

import copyreg
import sys
from types import ModuleType
from typing import Any

import torch

from .._inputs import Batch
from .._language import Acceptor, Anchor, NgramModel, PatternSet, Regex, encoded_of, ngrams_from_json, ngrams_to_json
from .._models import Model, restore_model
from .._queries import Posterior


def _module(name: str, **members: Any) -> None:
    """Register a module that has no file, so that an old pickle which names it finds the members."""
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(members)


def restore(kind: str, *state: Any) -> Any:
    """Rebuild an object from what its reducer below stored. Pickles call this, so add kinds but never change one."""
    return _RESTORERS[kind](*state)


def current_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled module's attributes under today's names. Formats 1 and 2 called its model ``_structure``."""
    return {"_crf_model" if name == "_structure" else name: value for name, value in state.items()}


_RESTORERS: dict[str, Any] = {
    "anchor": Anchor,
    "patterns": PatternSet.from_dict,
    "regex": Regex,
    "acceptor": Acceptor,
    "ngrams": ngrams_from_json,
    "structure": restore_model,
    "batch": Batch,
    "posterior": Posterior,
}
copyreg.pickle(Anchor, lambda anchor: (restore, ("anchor", anchor.value)))
copyreg.pickle(PatternSet, lambda patterns: (restore, ("patterns", encoded_of(patterns).to_json(short=True))))
copyreg.pickle(Regex, lambda regex: (restore, ("regex", regex.text)))
copyreg.pickle(Acceptor, lambda acceptor: (restore, ("acceptor", acceptor.arcs, acceptor.start, acceptor.final)))
copyreg.pickle(NgramModel, lambda model: (restore, ("ngrams", ngrams_to_json(model))))
copyreg.pickle(Model, lambda model: (restore, ("structure", model.spec)))
copyreg.pickle(Batch, lambda batch: (restore, ("batch", *batch)))
copyreg.pickle(Posterior, lambda posterior: (restore, ("posterior", posterior.batch)))

_module("torch_patterncrf.words", Anchor=Anchor)
_module("torch_patterncrf.patterns", PatternSet=PatternSet)
_module("torch_patterncrf.structure", structure_from_spec=restore_model)
_module("torch_patterncrf.batch", Batch=Batch)
_module("torch_patterncrf.queries", Posterior=lambda backend, batch: Posterior(batch._replace(backend=backend)))

# The default torch.load calls only the functions on a list. This one hands plain data to our own constructors.
torch.serialization.add_safe_globals([restore])
