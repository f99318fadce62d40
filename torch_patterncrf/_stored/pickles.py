"""The names in pickles. A pickle names a module for each class and function, so it would pin the package's layout.

Pickles therefore name only public modules and this one. Format 1 named private modules, which are imitated here.
"""

from __future__ import annotations

import copyreg
import sys
from types import ModuleType
from typing import Any

from .._circuit import Structure, TextStructure, restore_structure
from .._inputs import Batch
from .._language import Acceptor, Anchor, PatternSet, Regex
from .._queries import Posterior


def _module(name: str, **members: Any) -> None:
    """Register a module that has no file, so that an old pickle which names it finds the members."""
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(members)


def restore(kind: str, *state: Any) -> Any:
    """Rebuild an object from what its reducer below stored. Pickles call this, so add kinds but never change one."""
    return _RESTORERS[kind](*state)


_RESTORERS: dict[str, Any] = {
    "anchor": Anchor,
    "patterns": PatternSet.from_dict,
    "regex": Regex,
    "acceptor": Acceptor,
    "structure": restore_structure,
    "batch": Batch,
    "posterior": Posterior,
}
copyreg.pickle(Anchor, lambda anchor: (restore, ("anchor", anchor.value)))
copyreg.pickle(PatternSet, lambda patterns: (restore, ("patterns", patterns._to_short_dict())))
copyreg.pickle(Regex, lambda regex: (restore, ("regex", regex.text)))
copyreg.pickle(Acceptor, lambda acceptor: (restore, ("acceptor", acceptor.arcs, acceptor.start, acceptor.final)))
for _kind in Structure, TextStructure:
    copyreg.pickle(_kind, lambda structure: (restore, ("structure", structure.spec)))
copyreg.pickle(Batch, lambda batch: (restore, ("batch", *batch)))
copyreg.pickle(Posterior, lambda posterior: (restore, ("posterior", posterior.batch)))

_module("torch_patterncrf.words", Anchor=Anchor)
_module("torch_patterncrf.patterns", PatternSet=PatternSet)
_module("torch_patterncrf.structure", structure_from_spec=restore_structure)
_module("torch_patterncrf.batch", Batch=Batch)
_module("torch_patterncrf.queries", Posterior=lambda backend, batch: Posterior(batch._replace(backend=backend)))
