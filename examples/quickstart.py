"""torchsde's solvers leave the domain of an epidemic model; ours stay inside, on the same Brownian path."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde

import torchsde_lamperti

METHODS = ("euler", "milstein", "srk", "lamperti_splitting", "lamperti_srk")


class SIS(torch.nn.Module):
    """The infected share of a population, which lies in (0, 1)."""

    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return x * (1 - x)

    def g(self, t, x):
        return 5 * x * (1 - x)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer paths")
    parser.add_argument("--out", type=Path, default=Path("output"))
    args = parser.parse_args()

    y0, ts, dt = torch.full((100 if args.quick else 1000, 1), 0.5), torch.linspace(0, 1, 33), 1 / 32
    bm = torchsde.BrownianInterval(0, 1, y0.shape, entropy=1, dt=dt / 16, levy_area_approximation="space-time")
    paths = {method: torchsde.sdeint(SIS(), y0, ts, bm, method, dt)[..., 0] for method in METHODS}
    print(torchsde_lamperti.compare(SIS(), y0, ts, METHODS, [dt, dt / 4], reference_dt=dt / 64, bm=bm, progress=False))

    figure, axes = plt.subplots(1, len(METHODS), figsize=(12, 2.8), sharey=True, layout="constrained")
    for ax, (method, ys) in zip(axes, paths.items(), strict=True):
        left = ~((ys >= 0) & (ys <= 1)).all(0)
        for path in range(12):
            ax.plot(ts, ys[:, path].clamp(-9, 9), color="tab:red" if left[path] else "tab:blue", linewidth=0.9)
        ax.axhspan(0, 1, color="0.93", zorder=0)
        ax.set(title=f"{method}\n{left.float().mean():.0%} of paths leave", xlabel="t", ylim=(-0.5, 1.5))
    axes[0].set_ylabel("infected share")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "quickstart.png", dpi=110)
    print(f"wrote {args.out / 'quickstart.png'}")


if __name__ == "__main__":
    main()
