"""Writes `data/`. Run it with commit 0263595 first on the path, and then this repository.

The files are evidence of what that release did, so a later version must never write them.
"""

import contextlib
import lzma

import torch
from safetensors.torch import load_file, save_file

import torchpde
import torchpde.adapters
from tests.release import cases as first
from tests.release.record import write_interface
from tests.release.second import cases
from tests.release.second.cases import DATA, SIGMA


def make_inputs():
    earlier = load_file(first.DATA / "results.safetensors")
    image, clean = (earlier[name][..., :6, :7].contiguous() for name in ("image", "clean"))
    return {"image": image, "clean": clean, "guide": clean[:, 1:] ** 2, "volume": earlier["volume"]}


def write_pickle(objects, name):
    with lzma.open(DATA / f"{name}.pt.xz", "wb") as file:
        torch.save(objects, file)


@torch.no_grad()
def write_models(inputs):
    results = {
        f"frozen/{name}": model(x, SIGMA, **keywords)
        for name, model, x, keywords in cases.frozen_calls(inputs)
    }

    models = cases.stored_models()
    for name, model in models.items():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
        model.save(DATA / f"{name}.safetensors")
    write_pickle({name: model.state_dict() for name, model in models.items()}, "states")
    models |= {name: model for name, model, _ in first.frozen_models() if "," not in name}
    write_pickle(models, "models")
    return results | {
        f"stored/{name}": model(cases.input_for(model, inputs), SIGMA)
        for name, model in models.items()
    }


def write_others(inputs):
    def stop_midway(status):
        if status.iteration == 6:
            raise KeyboardInterrupt

    (DATA / "checkpoint").unlink(missing_ok=True)
    with contextlib.suppress(KeyboardInterrupt):
        cases.tuning(inputs, DATA / "checkpoint", stop_midway)
    statuses = []
    model, history = cases.tuning(inputs, None, statuses.append)
    results, estimates = {"tuned": model(inputs["image"], SIGMA).detach()}, {}
    for name, (picture, given) in cases.noisy_pictures().items():
        found = torchpde.estimate_noise(picture, **given)
        estimates[name] = found, found.kind, found.sigma, found.unsure
        results[f"estimate/{name}"] = cases.denoised_with(found, picture)
    write_pickle(estimates, "estimates")
    transform = torchpde.adapters.Denoise(torchpde.PeronaMalik(), sigma=SIGMA)
    results["transformed"] = transform(inputs["image"])
    others = {
        "plain": cases.plain_objects(),
        "history": history,
        "status": statuses[-1],
        "tuned": model,
        "state": model.state_dict(),
        "transform": transform,
        "fields": torchpde.CoupledPDE(1).final_state(inputs["image"]),
        "predict": torchpde.Predict(torch.nn.Identity(), 2.0),
        "curve": torchpde.Curve(3, start="exponential"),
    }
    write_pickle(others, "others")
    return results


if __name__ == "__main__":
    torch.manual_seed(0)
    write_interface(DATA, cases.SHIPPED)
    inputs = make_inputs()
    results = inputs | write_models(inputs) | write_others(inputs)
    save_file({k: v.contiguous() for k, v in results.items()}, DATA / "results.safetensors")
