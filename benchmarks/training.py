"""A training step of a neural SDE, and the adjoint against backpropagation."""

import functools

import torch
import torchsde
from timing import in_new_process, machine, peak_memory, race, table

from torchsde_lamperti.nn import BoundedNeuralSDE


def training_step(method, steps=128, adjoint=False, **options):
    torch.manual_seed(0)
    model, y0, ts = BoundedNeuralSDE(4, width=64), torch.full((256, 4), 0.5), torch.tensor([0.0, 1.0])
    sdeint = torchsde.sdeint_adjoint if adjoint else torchsde.sdeint

    def step():
        model.zero_grad()
        sdeint(model, y0, ts, method=method, dt=1 / steps, options=options)[-1].square().mean().backward()

    return step


def memory(steps, adjoint):
    training_step("lamperti_splitting", 16, adjoint)()  # loads what any first call loads
    return peak_memory(training_step("lamperti_splitting", steps, adjoint))


def main():
    machine()
    jobs = {method: training_step(method) for method in ("euler", "lamperti_splitting")}
    jobs["lamperti_splitting, compile"] = training_step("lamperti_splitting", compile=True)
    times, first = race(jobs, rounds=15, burst=0.5)
    rows = [[name, f"{t * 1e3:.0f}", f"{times['euler'] / t:.2f}", f"{first[name]:.1f}"] for name, t in times.items()]
    table(["4 channels, width 64, 256 paths, 128 steps", "ms", "times faster than euler", "first call, s"], rows)

    long = functools.partial(training_step, "lamperti_splitting", 10_000)
    times = race({"backpropagation": long(False), "adjoint": long(True)}, rounds=1)[0]
    plain, adjoint, short = (in_new_process(memory, *case) for case in [(10_000, False), (10_000, True), (1000, True)])
    rows = [
        ["time, s", f"{times['backpropagation']:.1f}", f"{times['adjoint']:.1f}"],
        ["peak memory, MB", f"{plain:.0f}", f"{adjoint:.0f}"],
        ["peak memory at 1,000 steps, MB", "", f"{short:.0f}"],
    ]
    table(["the same model, 10,000 steps", "backpropagation", "adjoint"], rows)


if __name__ == "__main__":
    main()
