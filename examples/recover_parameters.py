"""Recover the drift and noise parameters of SIS from simulated paths, by backpropagating through the solver.

The noise behind the data is unknown to the fit, so it matches distributions: from each observation it simulates an
ensemble to the next one, and minimises the CRPS, which is smallest for the true law.
"""

import argparse

import torch
import torchsde
from scoring import crps
from tqdm import trange

from torchsde_lamperti import GridBrownian

TRUTH = {"rate": 1.0, "noise": 1.5}
GAP, MEMBERS = 0.25, 8


class SIS(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, rate, noise):
        super().__init__()
        self.rate, self.noise = torch.nn.Parameter(torch.tensor(rate)), torch.nn.Parameter(torch.tensor(noise))

    def f(self, t, x):
        return self.rate * x * (1 - x)

    def g(self, t, x):
        return self.noise * x * (1 - x)


def simulate(sde, y0, ts, dt, seed):
    bm = GridBrownian(0, ts[-1], y0.shape, entropy=seed, dt=dt, levy_area_approximation="space-time")
    return torchsde.sdeint(sde, y0, ts, bm, "lamperti_srk", dt)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer iterations")
    iterations = 100 if parser.parse_args().quick else 400
    torch.manual_seed(0)

    with torch.no_grad():
        data = simulate(SIS(**TRUTH), 0.1 + 0.4 * torch.rand(4000, 1), [GAP * k for k in range(5)], 1 / 256, seed=0)
    before, after = data[:-1].flatten(), data[1:].flatten()

    sde = SIS(rate=0.2, noise=0.5)
    optimiser = torch.optim.Adam(sde.parameters(), lr=0.08)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for iteration in trange(iterations, desc="fitting"):
        batch = torch.randint(len(before), (2048,))
        ends = simulate(sde, before[batch].repeat(MEMBERS)[:, None], [0, GAP], GAP / 4, seed=1 + iteration)[-1]
        optimiser.zero_grad()
        crps(ends.view(MEMBERS, -1), after[batch]).backward()
        optimiser.step()
        schedule.step()

    for name, parameter in sde.named_parameters():
        value = parameter.item()
        print(f"{name}: true {TRUTH[name]:.3f}, recovered {value:.3f}, off by {abs(value / TRUTH[name] - 1):.1%}")


if __name__ == "__main__":
    main()
