"""A CIR process far from Feller's condition: clamped Euler, our solver and the exact law."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torchsde
from scipy import stats

from torchsde_lamperti import GridBrownian, explain

KAPPA, THETA, SIGMA, START, STEPS = 0.5, 0.04, 1.0, 0.04, 64


class CIR(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return KAPPA * (THETA - x)

    def g(self, t, x):
        return SIGMA * x.sqrt()


def clamped_euler(sde, x, bm):
    for step in range(STEPS):
        t = step / STEPS
        x = (x + sde.f(t, x) / STEPS + sde.g(t, x) * bm(t, t + 1 / STEPS)).clamp(min=0)
    return x


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer paths")
    parser.add_argument("--out", type=Path, default=Path("output"))
    args = parser.parse_args()

    sde, y0 = CIR(), torch.full((5000 if args.quick else 200_000, 1), START)
    bm = GridBrownian(0, 1, y0.shape, entropy=0, dt=1 / STEPS)
    print(explain(sde, y0, [0, 1]), end="\n\n")
    samples = {
        "clamped Euler": clamped_euler(sde, y0, bm),
        "lamperti_splitting": torchsde.sdeint(sde, y0, [0, 1], bm, "lamperti_splitting", 1 / STEPS)[-1],
    }
    scale = SIGMA**2 * -math.expm1(-KAPPA) / (4 * KAPPA)
    law = stats.ncx2(4 * KAPPA * THETA / SIGMA**2, START * math.exp(-KAPPA) / scale, scale=scale)

    figure, ax = plt.subplots(layout="constrained")
    levels = np.geomspace(1e-4, 2, 200)
    ax.semilogx(levels, law.cdf(levels), "k", linewidth=3, alpha=0.3, label="exact law")
    print(f"{'X(1)':20}{'mean':>18}{'variance':>10}\n{'exact law':20}{law.mean():9.4f}{law.var():19.4f}")
    for label, sample in samples.items():
        x = np.sort(sample.double().numpy().ravel())
        print(f"{label:20}{x.mean():9.4f} ± {stats.sem(x):.4f}{x.var():10.4f}")
        ax.semilogx(levels, np.searchsorted(x, levels) / len(x), label=label)
    ax.set(title=f"CIR ({KAPPA}, {THETA}, {SIGMA:g}), dt = 1/{STEPS}", xlabel="x", ylabel="P(X(1) ≤ x)")
    ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "cir.png")


if __name__ == "__main__":
    main()
