"""Learn the weights of ROF and TGV on train400.

Only the energies' own weights are learned, so the results are still their minimisers.
"""

import torch

import torchpde
from torchpde import Learn
from training.core_weights import add_noise
from training.pictures import parser, read_folder
from training.recipes import set_up

ITERATIONS = 120


def main() -> None:
    args = set_up(parser(__doc__))
    clean = torch.stack(read_folder(args.data / "train400"))
    noisy, sigma = add_noise(clean)
    models = {
        "rof": torchpde.ROF(50, lam=Learn(0.05)),
        "tgv": torchpde.TGV(100, lam=Learn(0.05), alpha=Learn(1.5)),
    }
    options = {"iterations": ITERATIONS, "patch_size": 48, "learning_rate": 0.05}
    for name, model in models.items():
        torchpde.fit(model, noisy, clean, sigma=sigma, checkpoint=args.runs / name, **options)
        model.save(args.out / f"{name}.safetensors")
        print(model, flush=True)


if __name__ == "__main__":
    main()
