"""Checking the bounds during the solve, for a model whose behaviour there can change."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .dynamics import Step, TransformedSDE


class Findings(NamedTuple):
    inflow: Tensor
    outflow: Tensor
    leak: Tensor


def pick(lower: Tensor, pair: Tensor) -> Tensor:
    """The value for the lower bound where `lower`, else the one for the upper bound."""
    return torch.where(lower, pair[0], pair[1])


@dataclasses.dataclass
class Watch:
    """The tensors hold one value per (side, row, channel); see `Boundaries`."""

    sde: TransformedSDE
    ito_inflow: Tensor
    drift_tolerance: Tensor
    noise_tolerance: Tensor | None  # None if g is proved to vanish

    def look(self, t: Tensor, x: Tensor, lower: Tensor, suspect: Tensor) -> Findings:
        """What f and g do with the `suspect` entries of x moved onto their nearer bound."""
        with torch.no_grad():
            bound = torch.where(lower, self.sde.chart.lower, self.sde.chart.upper)
            suspect = suspect & bound.isfinite()
            x = torch.where(suspect, bound, x)
            drift = self.sde.model.f(t, x)
            inward = torch.where(lower, drift, -drift) + pick(lower, self.ito_inflow)
            tolerance = pick(lower, self.drift_tolerance)
            leak = torch.zeros_like(suspect)
            if self.noise_tolerance is not None:
                leak = self.sde.variance(self.sde.model.g(t, x)).sqrt() > pick(lower, self.noise_tolerance)
            return Findings(suspect & (inward > tolerance), suspect & (inward < -tolerance), suspect & leak)

    def __call__(self, step: Step, y: Tensor, end: Tensor) -> Tensor:
        """`end`, or NaN where the step was unsafe because f or g did not vanish on the bound after all."""
        chart = self.sde.chart
        with torch.no_grad():
            below, above = chart.gaps(y)
            lower, gap = below <= above, torch.minimum(below, above)
            after = torch.where(lower, *chart.gaps(end))
            suspect = (gap < pick(lower, chart.held_gap)) | ((after - gap).abs() > 0.2 * gap)
            found = self.look(step.t, chart.clipped(y), lower, suspect)
        return torch.where(found.inflow | found.outflow | found.leak, torch.nan, end)
