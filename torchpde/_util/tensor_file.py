"""A safetensors file with a JSON configuration, a format version and a checksum in its header."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpde._util.atomic import atomic_path

FORMAT_VERSION = 1


def write_tensors(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], config: Any, *, kind: str
) -> None:
    """Write `tensors` and the JSON value `config`, whole or not at all."""
    import safetensors.torch

    # Copies, because safetensors refuses views and tensors that share memory.
    plain = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    text = json.dumps(config, allow_nan=False)
    header = {
        "format": kind,
        "format_version": str(FORMAT_VERSION),
        "config": text,
        "sha256": checksum(text, plain),
    }
    with atomic_path(path) as draft:
        draft.write_bytes(safetensors.torch.save(plain, header))


def read_tensors(path: str | os.PathLike[str], *, kind: str) -> tuple[dict[str, Tensor], Any]:
    """Read and verify what `write_tensors` wrote."""
    import safetensors

    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a {kind} file")
    if not Path(path).exists():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            if header.get("format") != kind:
                raise ValueError(f"{path} is a safetensors file, but not a {kind} file")
            version = header.get("format_version", "")
            if version.isdecimal() and int(version) > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {version}, newer than the version "
                    f"{FORMAT_VERSION} that this torchpde reads: upgrade torchpde"
                )
            # Copies, so that the file is not left mapped.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors file ({error})") from error
    text = header.get("config", "")
    if version != str(FORMAT_VERSION) or header.get("sha256") != checksum(text, tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    return tensors, json.loads(text)


def checksum(text: str, tensors: Mapping[str, Tensor]) -> str:
    """SHA-256 of `text`, then of each tensor's name, dtype, shape and bytes, in order of name."""
    digest = hashlib.sha256(text.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()
