"""The figures and tables of J. Ulander, arXiv:2308.04075, section 5."""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
import torchsde
from tqdm import tqdm

from torchsde_lamperti import GridBrownian, compare, models

SCHEMES = {"LS": "lamperti_splitting", "EM": "euler", "SEM": "semi_implicit_euler", "TE": "tamed_euler"}


class Example(NamedTuple):
    model: type
    ode: str  # as the paper solves the drift sub-step
    path_noise: float
    counts: dict  # for each λ, the paper's paths of 100 that stay inside under LS, EM, SEM and TE


EXAMPLES = {
    "sis": Example(models.SIS, "euler", 4, {6: (100, 100, 100, 100), 7: (100, 94, 89, 92), 8: (100, 71, 63, 70)}),
    "nagumo": Example(models.Nagumo, "euler", 4, {6: (100, 100, 100, 100), 7: (100, 95, 97, 95), 8: (100, 75, 77, 73)}),
    "allen_cahn": Example(
        models.AllenCahn, "exact", 3, {3: (100, 100, 100, 100), 3.3: (100, 97, 97, 95), 3.6: (100, 74, 89, 82)}
    ),
}


class Effort(NamedTuple):
    table_paths: int
    table_dt: float
    paths: int
    dts: tuple
    reference_dt: float
    compile: bool


QUICK = Effort(20, 1 / 50, 20, (1 / 25, 1 / 50), 1 / 200, False)
# At these noise levels a few paths decide the error, and order 1 only shows below a step of about 1e-4.
DEFAULT = Effort(500, 1e-3, 300, (1e-3, 2e-4, 1e-4, 4e-5, 2e-5), 2e-6, True)
FULL = Effort(2000, 1e-3, 300, (1e-3, 2e-4, 1e-4, 2e-5, 1e-5, 4e-6, 2e-6), 1e-7, True)


def uniform_start(model, paths):
    lower, upper = model.domain
    return lower + (upper - lower) * torch.rand(paths, 1, dtype=torch.float64, generator=torch.manual_seed(0))


def plot_paths(name, example, out):
    """Like the paper, show a Brownian path on which all three comparison schemes leave."""
    sde, y0 = example.model(example.path_noise), torch.full((2000, 1), 0.9, dtype=torch.float64)
    ts, (lower, upper) = torch.linspace(0, 0.4, 51, dtype=torch.float64), example.model.domain
    bm = GridBrownian(0, 0.4, y0.shape, y0.dtype, entropy=0, dt=0.008)
    paths = {
        label: torchsde.sdeint(sde, y0, ts, bm, method, 0.008, options={"ode": example.ode} if label == "LS" else {})
        for label, method in SCHEMES.items()
    }
    excess = torch.stack([torch.maximum(ys - upper, lower - ys).amax((0, 2)) for ys in list(paths.values())[1:]])
    chosen = (excess.amin(0) - 0.15).abs().nan_to_num(1).argmin()  # far enough to see
    figure, ax = plt.subplots(layout="constrained")
    for (label, ys), style in zip(paths.items(), ("-", "--", "-.", ":"), strict=True):
        ax.plot(ts, ys[:, chosen, 0], style, label=label)
    ax.axhspan(lower, upper, color="0.93", zorder=0)
    ax.set(title=f"{type(sde).__name__}, λ = {example.path_noise}", xlabel="t", ylabel="X")
    shown = torch.stack([ys[:, chosen] for ys in paths.values()]).clamp(lower - 0.5, upper + 0.5)
    ax.set_ylim(float(shown.min()) - 0.05, float(shown.max()) + 0.05)
    ax.legend()
    figure.savefig(out / f"{name}_paths.png")


def table_rows(example, noise, effort):
    methods = [(SCHEMES["LS"], {"ode": example.ode}), *list(SCHEMES.values())[1:]]
    y0, dt = uniform_start(example.model, effort.table_paths), effort.table_dt
    result = compare(
        example.model(noise), y0, [0, 1], methods, [dt], reference_dt=dt, entropy=0, repeats=0, progress=False
    )
    for label, count, row in zip(SCHEMES, example.counts[noise], result.rows, strict=True):
        shares = (1 - row.left - row.on_boundary, row.on_boundary, row.left)
        yield f"| {noise} | {label} | {count} | " + " | ".join(f"{100 * share:.1f}" for share in shares) + " |"


def convergence(example, noise, effort):
    method = (SCHEMES["LS"], {"ode": example.ode})
    return compare(
        example.model(noise),
        uniform_start(example.model, effort.paths),
        [0, 1],
        [method],
        effort.dts,
        reference=method,
        reference_dt=effort.reference_dt,
        options={"compile": effort.compile},
        entropy=0,
        repeats=0,
        progress=False,
    )


def plot_convergence(name, results, out):
    figure, ax = plt.subplots(layout="constrained")
    for noise, result in results.items():
        dts, errors, spreads = zip(*((row.dt, row.error, row.sampling_error) for row in result.rows), strict=True)
        (order,) = result.orders.values()
        ax.errorbar(dts, errors, spreads, marker="o", capsize=2, label=f"λ = {noise}: order {order:.2f}")
    for slope, style in ((0.5, ":"), (1, "--")):
        ax.plot(dts, [errors[0] * (dt / dts[0]) ** slope for dt in dts], "k" + style, label=f"slope {slope}")
    ax.set(xscale="log", yscale="log", xlabel="Δt", ylabel="L² norm of the sup error")
    ax.set_title(EXAMPLES[name].model.__name__)
    ax.legend()
    figure.savefig(out / f"{name}_convergence.png")


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="only check that it runs")
    size.add_argument("--full", action="store_true", help="the paper's reference step of 1e-7")
    parser.add_argument("--out", type=Path, default=Path("output"))
    args = parser.parse_args()
    effort = QUICK if args.quick else FULL if args.full else DEFAULT
    args.out.mkdir(parents=True, exist_ok=True)

    with tqdm(total=9, desc="models × noise levels") as bar:
        for name, example in EXAMPLES.items():
            plot_paths(name, example, args.out)
            lines = [
                f"{example.model.__name__}: paths per 100 (ours from {effort.table_paths}), Δt = {effort.table_dt}\n",
                "| λ | scheme | inside, paper | inside, here | rounded onto the boundary | left |",
                "|---|---|---|---|---|---|",
            ]
            results = {}
            for noise in example.counts:
                lines += table_rows(example, noise, effort)
                results[noise] = convergence(example, noise, effort)
                bar.update()
            plot_convergence(name, results, args.out)
            (args.out / f"{name}_table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
            bar.write("\n".join(lines) + "\n")
    print(f"wrote six figures and three tables to {args.out}")


if __name__ == "__main__":
    main()
