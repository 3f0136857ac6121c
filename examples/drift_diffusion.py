"""Fit the drift, threshold and start of a drift-diffusion model to choices and reaction times, by gradient descent.

Evidence follows dX = drift·dt + dW from `start`, and a choice is made when it reaches ±threshold.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

from torchsde_lamperti import GridBrownian, first_passage

TRUTH = {"drift": 0.8, "threshold": 1.0, "start": -0.3}
END, DT = 5.0, 0.1


class Evidence(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.drift, self.threshold, self.start = (torch.nn.Parameter(torch.tensor(value)) for value in (0.2, 1.4, 0.0))

    def f(self, t, x):
        return self.drift.expand_as(x)

    def g(self, t, x):
        return torch.ones_like(x)

    def decide(self, trials, ts, bm=None):
        options = {"domain": (-self.threshold, self.threshold)}
        return first_passage(self, self.start.expand(trials, 1), ts, bm, dt=DT, options=options)


def exact_density(t, side, drift, threshold, start):
    """Of the times at which the upper (side 1) or lower (−1) threshold is reached first, by the method of images."""
    gaps = threshold - side * start + 4 * threshold * np.arange(-8, 9)[:, None]
    driftless = (gaps * np.exp(-(gaps**2) / (2 * t))).sum(0) / np.sqrt(2 * np.pi * t**3)
    return driftless * np.exp(drift * (side * threshold - start) - drift**2 * t / 2)


def observations(trials):
    """Reaction times and choices, drawn from the exact density."""
    t = np.arange(0.0005, 10, 0.001)
    weights = np.concatenate([exact_density(t, side, **TRUTH) for side in (1, -1)]).clip(0)
    drawn = np.random.choice(len(weights), trials, p=weights / weights.sum())
    return torch.tensor(np.tile(t, 2)[drawn]), torch.tensor(np.where(drawn < len(t), 1.0, -1.0))


def fit(times, choices, paths):
    model, ts = Evidence(), torch.linspace(0, END, round(END / DT) + 1)
    undecided = (times > ts[:, None]).float().mean(1)
    weights = 1 / (undecided * (1 - undecided) + 0.01)  # the first few answers say the most about the start
    # On one fixed noise the loss is smooth, so the descent can use curvature.
    bm = GridBrownian(0, END, (paths, 1), entropy=0, dt=DT)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        survival = model.decide(paths, ts, bm).survival.mean(1)
        # Wald's identity gives the mean choice from the mean time, and so with a gradient.
        mean_choice = (model.start + model.drift * torch.trapezoid(survival, ts)) / model.threshold
        value = (weights * (survival - undecided).square()).sum() + 5 * (mean_choice - choices.mean()).square()
        optimiser.zero_grad()
        value.backward()
        return value

    optimiser.step(loss)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer paths")
    parser.add_argument("--out", type=Path, default=Path("output"))
    args = parser.parse_args()
    np.random.seed(0)

    model = fit(*observations(100_000), 20_000 if args.quick else 100_000)
    print(f"{'':10}{'true':>8}{'fitted':>8}{'error, %':>10}")
    for name, value in TRUTH.items():
        fitted = getattr(model, name).item()
        print(f"{name:10}{value:8.3f}{fitted:8.3f}{100 * abs(fitted / value - 1):10.1f}")

    with torch.no_grad():
        hit = model.decide(50_000, [0, END])
    figure, ax = plt.subplots(layout="constrained")
    edges, t = np.linspace(0, 3, 61), np.linspace(0.005, 3, 300)
    for side, label in ((1, "upper"), (-1, "lower")):
        counts = np.histogram(hit.time[side * hit.state[:, 0] > 0].numpy(), edges)[0]
        ax.stairs(counts / len(hit.time) / edges[1], edges, fill=True, alpha=0.5, label=f"fitted model, {label} choice")
        ax.plot(t, exact_density(t, side, **TRUTH), "k", label="exact density" if side < 0 else None)
    ax.set(title=f"Reaction times from steps of {DT}", xlabel="time", ylabel="density")
    ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "drift_diffusion.png")


if __name__ == "__main__":
    main()
