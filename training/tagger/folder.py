"""Writing and reading a model folder. It holds JSON and safetensors, so loading runs no code from it."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save

from torch_patterncrf import PatternCRF, PatternSet

from ..disk import check_writable, writing
from ..errors import InputError
from ..model import SequenceLabeller
from ..readers.text import how_cut
from ..schemes import forbidden_pairs
from . import transformer
from .bilstm import BiLSTMEncoder
from .replacing import INCOMING, replace_contents
from .tagger import Tagger, training_layout

FORMAT = 3  # Format 3 adds outside labels other than O, and only a model that has one is written in it.
_DESCRIPTION, _WEIGHTS, _LOGS = "tagger.json", "weights.safetensors", "logs"
_ENCODERS: dict[str, Any] = {encoder.kind: encoder for encoder in (BiLSTMEncoder, transformer.TransformerEncoder)}


def _source(folder: Path) -> Path:
    """The folder to read the model from. It is ``folder/incoming`` while a replacement is unfinished."""
    return folder / INCOMING if (folder / INCOMING / _DESCRIPTION).is_file() else folder


def check_target(folder: Path, overwrite: bool) -> None:
    """Raise unless the folder is absent, is empty, or holds only a model that may be replaced, and can be written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; choose another --out")
    check_writable(folder)
    if not folder.exists():
        return
    if os.path.ismount(folder.resolve()):  # The model is written beside its folder, and then moved in.
        raise InputError(f"{folder}: is the root of a file system; choose a folder inside it as --out")
    names = {entry.name for entry in folder.iterdir()}
    if names and _DESCRIPTION not in names:
        raise InputError(f"{folder}: is not empty and is not a model folder; choose another --out")
    if names and not overwrite:
        raise InputError(f"{folder}: already holds a model; choose another --out, or add --overwrite")
    ours = {_DESCRIPTION, _WEIGHTS, _LOGS, transformer.FILES, *([INCOMING] if _source(folder) != folder else [])}
    if foreign := sorted(names - ours):
        raise InputError(f"{folder}: overwriting would delete {foreign[0]}, which is not part of the model; move it")


def _write(tagger: Tagger, folder: Path, training: dict[str, Any], logs: Path | None) -> None:
    """Write the files of a model into an empty folder."""
    model = tagger.model
    encoder: Any = model.encoder
    has_other_outside = any(label != "O" for label in training_layout(tagger).get("outside_labels", ()))
    description = {
        "format": 3 if has_other_outside else 2,
        "scheme": tagger.scheme,
        "potentials": model.potentials,
        "decoding": model.decoding,
        "trained_on": training_layout(tagger),
        "training": training,
        "layer": model.crf.to_dict(),
        "encoder": {"kind": encoder.kind, **encoder.save(folder)},
    }
    with writing(folder / _DESCRIPTION):
        (folder / _DESCRIPTION).write_text(json.dumps(description) + "\n", encoding="utf-8")
    # Cloned, because safetensors refuses tensors that share memory, as tied weights do.
    tensors = {name: value.cpu().contiguous().clone() for name, value in model.state_dict().items()}
    with writing(folder / _WEIGHTS):
        (folder / _WEIGHTS).write_bytes(save(tensors))
    if logs is not None and logs.is_dir():
        shutil.copytree(logs, folder / _LOGS)


def save_tagger(
    tagger: Tagger, folder: Path, *, overwrite: bool, training: dict[str, Any], logs: Path | None = None
) -> None:
    """Write the model folder, so that a reader finds the whole old model or the whole new one at every moment.

    ``training`` is a record of the run for ``tagger.json``, and ``logs`` is a folder to copy in.
    """

    def write(staged: Path) -> None:
        _write(tagger, staged, training, logs)
        check_target(folder, overwrite)

    with writing(folder):
        replace_contents(folder.resolve(), write)


def _from_format_1(description: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a ``tagger.json`` of format 1 to the current format."""
    patterns, scheme = PatternSet.from_dict(description["patterns"]), description["scheme"]
    forbidden = forbidden_pairs(list(map(str, patterns.labels)), scheme) if description["constrained"] else ()
    # Format 1 did not record how text was cut into tokens. If the tokens were characters, each is also a known word.
    known = description["encoder"].get("vocabularies", {"words": [], "characters": []})
    words = {*known["words"], *(character.lower() for character in known["characters"])}
    is_of_characters = words == set(known["words"]) and how_cut(words) == "characters"
    trained_on = description["trained_on"] | {"cut": "characters" if is_of_characters else "spaces"}
    layer = PatternCRF(patterns, forbidden=forbidden).to_dict()
    return description | {"layer": layer, "decoding": "viterbi", "trained_on": trained_on}


def _restore(folder: Path) -> Tagger:
    """Build the tagger from the files in a folder, without guarding against their replacement meanwhile."""
    description = json.loads((folder / _DESCRIPTION).read_text(encoding="utf-8-sig"))
    if description["format"] == 1:
        description = _from_format_1(description)
    elif description["format"] not in range(2, FORMAT + 1):
        raise InputError(
            f"{folder}: has format {description['format']}, and this version reads formats 1 to {FORMAT}; "
            "upgrade torch-patterncrf"
        )
    layer = PatternCRF.from_dict(description["layer"])
    encoder = _ENCODERS[description["encoder"]["kind"]].restore(folder, description["encoder"])
    model = SequenceLabeller(
        encoder,
        encoder.output_size,
        layer.patterns,
        potentials=description["potentials"],
        forbidden=layer.forbidden,
        grammar=layer.grammar,
        open_ends=layer.open_ends,
        decoding=description["decoding"],
    )
    model.load_state_dict(load_file(folder / _WEIGHTS))
    return Tagger(model, description["scheme"], description["trained_on"])


def _edition(folder: Path) -> tuple[Any, ...]:
    """The folder to read the model from, followed by the identity of its ``tagger.json``.

    The value changes at any step of a replacement that changes what should be read. So if it is the same before and
    after reading, the files that were read belong together.
    """
    source = _source(folder)
    try:
        status = (source / _DESCRIPTION).stat()
    except OSError:
        return (source,)
    return source, status.st_ino, status.st_mtime_ns


def load_tagger(folder: str | Path) -> Tagger:
    """Load the tagger that ``patterncrf fit`` wrote to a folder, onto the CPU."""
    folder = Path(folder)
    if not (folder / _DESCRIPTION).is_file():
        raise InputError(f"{folder}: not a model folder: there is no {_DESCRIPTION} in it")
    while True:  # read again if the model was replaced while it was being read
        edition = _edition(folder)
        try:
            tagger = _restore(edition[0])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
            if _edition(folder) == edition:
                cause = " ".join(str(error).split())[:200]
                raise InputError(f"{folder}: the model folder is damaged ({type(error).__name__}: {cause})") from error
        else:
            if _edition(folder) == edition:
                return tagger
