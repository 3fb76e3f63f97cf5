"""Writes `data/`. Run it with commit 52e1389 installed, and with this folder's package on the path.

The files are evidence of what that release did, so a later version must never write them.
"""

import contextlib
import json
from importlib.metadata import entry_points

import skimage
import torch
from safetensors.torch import save_file

import torchpde
from tests.release import cases
from tests.release.cases import DATA, SIGMA

NAMES = (
    "adaptive-threshold coupled-pde dlhpde fusion heat isotropic-tv learned-diffusion "
    "learned-diffusion-fast perona-malik total-variation"
)


def write_interface(folder, shipped):
    (command,) = entry_points(group="console_scripts", name="torchpde")
    keys = {name: list(torchpde.pretrained(name).state_dict()) for name in shipped.split()}
    parts = {"signatures": cases.signatures(), "flags": cases.flags(command.load()), "keys": keys}
    for name, entries in parts.items():
        lines = [f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries)]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def make_inputs():
    photo = torch.tensor(skimage.data.astronaut()[100:109, 170:181] / 255).float()
    clean = photo.permute(2, 0, 1)[None].contiguous()
    image = clean + SIGMA * torch.randn_like(clean)
    return {"clean": clean, "image": image, "volume": image[:, None, :, :5, :6].clone()}


@torch.no_grad()
def write_models(inputs):
    results = {}
    for name, model, source in cases.frozen_models():
        results[f"frozen/{name}"] = model(inputs[source].double(), SIGMA if "," in name else None)
    models = cases.stored_models()
    for name, model in models.items():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
        model.save(DATA / f"{name}.safetensors")
    torch.save({name: model.state_dict() for name, model in models.items()}, DATA / "states.pt")
    models |= {name: model for name, model, _ in cases.frozen_models() if "," not in name}
    torch.save(models, DATA / "models.pt")
    return results | {f"stored/{name}": m(inputs["image"], SIGMA) for name, m in models.items()}


def write_checkpoint(inputs):
    calls = []

    def stop_midway(model, _):
        calls.append(model.training)
        if sum(calls) == 6:
            raise KeyboardInterrupt

    (DATA / "checkpoint").unlink(missing_ok=True)
    with contextlib.suppress(KeyboardInterrupt):
        cases.tuning(inputs, DATA / "checkpoint", stop_midway)
    model, history = cases.tuning(inputs, None)
    others = [history, torchpde.noise.Gaussian(0.1), torchpde.Learn(2.0), model.grid]
    torch.save([*others, torchpde.denoise, torchpde.fit], DATA / "others.pt")
    return {"tuned": model(inputs["image"], SIGMA).detach()}


if __name__ == "__main__":
    torch.manual_seed(0)
    write_interface(DATA, NAMES)
    inputs = make_inputs()
    results = inputs | write_models(inputs) | write_checkpoint(inputs)
    save_file({k: v.contiguous() for k, v in results.items()}, DATA / "results.safetensors")
