"""The time to a strong error of 1e-3 on SIS with λ = 4, for 256 paths in float32."""

import math

import torch
from timing import SIS, job, machine, race, table

from torchsde_lamperti import compare

TARGET, PATHS = 1e-3, 256
STEPS = {
    "milstein": [2**k for k in range(11, 15)],
    "srk": [2**k for k in range(8, 13)],
    "lamperti_splitting": [2**k for k in range(10, 14)],
    "lamperti_srk": [2**k for k in range(4, 9)],
}


def steps_needed(method):
    """Read off a fit of error against steps. It uses eight times the paths, since a few paths dominate the error."""
    y0, dts = torch.full((8 * PATHS, 1), 0.5, dtype=torch.float64), [1 / n for n in STEPS[method]]
    result = compare(SIS(), y0, [0, 1], [method], dts, reference_dt=2.0**-15, entropy=0, repeats=0)
    order = result.orders[method]
    estimates = [math.log(row.steps) + math.log(row.error / TARGET) / order for row in result.rows]
    return math.ceil(math.exp(sum(estimates) / len(estimates)))


def main():
    machine()
    steps = {method: steps_needed(method) for method in STEPS}
    # In float64, a step such as 1/777 adds up to 1 closely enough that torchsde is not slowed by a last sliver.
    jobs = {
        method: job(method, PATHS, n, clock=torch.float64) for method, n in steps.items() if "lamperti" not in method
    }
    peers = list(jobs)
    for method in ("lamperti_splitting", "lamperti_srk"):
        jobs[method] = job(method, PATHS, steps[method])
        jobs[f"{method}, compile"] = job(method, PATHS, steps[method], compile=True)
    times = race(jobs, rounds=5)[0]
    best = min(times[peer] for peer in peers)
    rows = [
        [name, steps[name.split(",")[0]], f"{time * 1e3:.1f}", f"{best / time:.1f}"] for name, time in times.items()
    ]
    table(["method", "steps", "ms", "times faster than torchsde's best"], rows)


if __name__ == "__main__":
    main()
