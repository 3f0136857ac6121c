"""The splitting step for a drift given as two rates, as `BoundedNeuralSDE` gives it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from .dynamics import Step, TransformedSDE
from .splitting import Nodes


@dataclasses.dataclass
class RateSplitting:
    """For f = up·(upper − x) − down·(x − lower) with rates ≥ 0, where an infinite distance counts as 1.

    Backward Euler with the rates held fixed is linear and cannot leave the domain, so this needs no boundary layer
    and only one evaluation, `rates(t, x)` = (up, down, σ). Its order is that of `Splitting`. `finite` marks the finite
    (lower, upper) bounds, and is None if all are.
    """

    sde: TransformedSDE
    rates: Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
    width: Tensor
    finite: Tensor | None
    frozen: bool

    def __call__(self, step: Step, y: Tensor) -> tuple[Tensor, Nodes]:
        sde, chart, h = self.sde, self.sde.chart, step.h
        x = chart.transform.inverse(y)
        up, down, sigma = self.rates(step.t, x)
        below, above = chart.gaps(y)
        reach = h * self.width
        below, above = torch.addcmul(below, up, reach), torch.addcmul(above, down, reach)
        if self.finite is None:
            end = chart.from_gaps(below, above)  # their common denominator cancels
        else:
            damping = 1 + h * (up * self.finite[1] + down * self.finite[0])
            end = chart.from_gaps(below / damping, above / damping)
            end = torch.where(self.finite[0] | self.finite[1], end, y + h * (up - down))
        if self.frozen:
            move = sde.frozen_noise(x, sigma, step)
        else:
            move = sde.noise_flow(end, step) - h * sde.ito_correction(step.t, chart.hold(x), sigma, step)
        return end + move, [(1.0, step.t, y)]
