"""The model folder: JSON and safetensors, so loading runs no code from it."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save

from torch_patterncrf import PatternSet

from ..errors import InputError
from ..model import SequenceLabeller
from ..schemes import forbidden_pairs
from . import transformer
from .bilstm import BiLSTMEncoder
from .tagger import Tagger

FORMAT = 1
_DESCRIPTION, _WEIGHTS, _LOGS = "tagger.json", "weights.safetensors", "logs"
_ENCODERS: dict[str, Any] = {encoder.kind: encoder for encoder in (BiLSTMEncoder, transformer.TransformerEncoder)}


def check_target(folder: Path, overwrite: bool) -> None:
    """Raise unless the folder is absent, is empty, or holds only a model that may be replaced."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file; choose another --out")
    names = {entry.name for entry in folder.iterdir()}
    if names and _DESCRIPTION not in names:
        raise InputError(f"{folder}: is not empty and is not a model folder; choose another --out")
    if names and not overwrite:
        raise InputError(f"{folder}: already holds a model; choose another --out, or add --overwrite")
    if foreign := sorted(names - {_DESCRIPTION, _WEIGHTS, _LOGS, transformer.FILES}):
        raise InputError(f"{folder}: overwriting would delete {foreign[0]}, which is not part of the model; move it")


def _write(tagger: Tagger, folder: Path, training: dict[str, Any], logs: Path | None) -> None:
    model = tagger.model
    encoder: Any = model.encoder
    description = {
        "format": FORMAT,
        "scheme": tagger.scheme,
        "constrained": bool(model.crf.forbidden),
        "potentials": model.potentials,
        "trained_on": tagger._trained_on,
        "training": training,
        "patterns": model.patterns.to_dict(),
        "encoder": {"kind": encoder.kind, **encoder.save(folder)},
    }
    (folder / _DESCRIPTION).write_text(json.dumps(description) + "\n", encoding="utf-8")
    # Cloned, because safetensors refuses tensors that share memory, as tied weights do.
    tensors = {name: value.cpu().contiguous().clone() for name, value in model.state_dict().items()}
    (folder / _WEIGHTS).write_bytes(save(tensors))
    if logs is not None and logs.is_dir():
        shutil.copytree(logs, folder / _LOGS)
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def save_tagger(
    tagger: Tagger, folder: Path, *, overwrite: bool, training: dict[str, Any], logs: Path | None = None
) -> None:
    """Write beside the target, then rename: no reader ever sees half a model."""
    folder = folder.resolve()
    unique = uuid.uuid4().hex[:8]
    staged, old = (folder.with_name(f".{folder.name}.{role}-{unique}") for role in ("new", "old"))
    staged.mkdir(parents=True)
    try:
        _write(tagger, staged, training, logs)
        check_target(folder, overwrite)
        if folder.exists():
            folder.rename(old)
        staged.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        for leftover in (staged, old):
            shutil.rmtree(leftover, ignore_errors=True)


def _restore(folder: Path) -> Tagger:
    description = json.loads((folder / _DESCRIPTION).read_text(encoding="utf-8-sig"))
    if description["format"] != FORMAT:
        raise InputError(
            f"{folder}: has format {description['format']}, and this version reads format {FORMAT}; "
            "upgrade torch-patterncrf"
        )
    patterns, scheme = PatternSet.from_dict(description["patterns"]), description["scheme"]
    encoder = _ENCODERS[description["encoder"]["kind"]].restore(folder, description["encoder"])
    model = SequenceLabeller(
        encoder,
        encoder.output_size,
        patterns,
        potentials=description["potentials"],
        forbidden=forbidden_pairs(list(map(str, patterns.labels)), scheme) if description["constrained"] else (),
    )
    model.load_state_dict(load_file(folder / _WEIGHTS))
    return Tagger(model, scheme, description["trained_on"])


def load_tagger(folder: str | Path) -> Tagger:
    """The tagger that ``patterncrf fit`` wrote to a folder, on the CPU."""
    folder = Path(folder)
    if not (folder / _DESCRIPTION).is_file():
        raise InputError(f"{folder}: not a model folder: there is no {_DESCRIPTION} in it")
    try:
        return _restore(folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{folder}: the model folder is damaged ({type(error).__name__}: {cause})") from error
