"""List the built-in models."""

import argparse
import inspect

from torchpde._cli.table import as_text
from torchpde.models._names import MODELS
from torchpde.models._pretrained import (
    DEFAULT_MODEL,
    VOLUME_MODEL,
    is_network,
    resolve,
    shipped_names,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", metavar="NAME|FILE", help="show this model's values and its equation"
    )


def every_name() -> list[str]:
    """What `--model` takes: the default and its kin first."""
    names = dict.fromkeys([*MODELS, *shipped_names()])
    return sorted(names, key=lambda name: not is_network(name))


def run(args: argparse.Namespace) -> int:
    if args.name is not None:
        model = resolve(args.name)
        print(f"{model!r}\n\n{inspect.getdoc(type(model))}")
        return 0
    rows, shipped = [], shipped_names()
    for name in every_name():
        kind = MODELS.get(name) or resolve(name)
        dims = {"2D": kind.supports_images, "3D": kind.supports_volumes}
        rows.append(
            {
                "name": name,
                "weights": "learned" if name in shipped else "classic",
                "dims": ", ".join(label for label, is_supported in dims.items() if is_supported),
                "what it does": (kind.__doc__ or "").partition("\n")[0].replace("`", ""),
            }
        )
    print(as_text(rows))
    print(f"The default is {DEFAULT_MODEL}, and for volumes {VOLUME_MODEL}.")
    print("`torchpde models NAME` shows a model's equation.")
    return 0
