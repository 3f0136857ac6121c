"""How the noise looks in the coordinate Y, which decides the cost of a step and its order."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._stepping.chart import Chart
from ..transforms import LampertiTransform, is_closed_form
from .probing import Probe


def is_additive(
    g: Probe, chart: Chart, finite: np.ndarray, time: float, x: Tensor, other: Tensor, diagonal: bool, moves: bool
) -> bool:
    """Whether g is *proved* to be a multiple of the chart's slope J, in its gradient as well as its value."""
    facts = g.facts
    if facts.degree > 2 or not is_closed_form(chart.transform):
        return False
    trains = facts.trainable and torch.is_grad_enabled()
    ends = finite.sum(axis=0)
    if not facts.mixed and facts.degree <= ends.min():
        # A polynomial with as many zeros as its degree is fixed up to a factor, whatever its parameters are.
        # That needs the zeros to stay put in time, and a non-zero factor for a gradient to find them.
        stays = not facts.timed or not ends.any() or (g.on_bounds.settled and not moves)
        return stays and not (trains and facts.degree and not bool(g.at(time, x).all()))
    if facts.timed or trains:
        return False
    # Two polynomials that agree at arbitrary points are equal. A far point shows a small leading coefficient.
    outward = torch.where(chart.upper.isfinite(), -other.abs(), other.abs())
    far = torch.where((chart.upper - chart.lower).isfinite(), other, x + 1e12 * outward)
    first, *rest = (_sigma(chart.transform, g, time, point, diagonal) for point in (x, other, far))
    return all(_agree(first, sigma, 256 * torch.finfo(x.dtype).eps) for sigma in rest)


def commutes(g: Probe, times: list[float], x: Tensor, other: Tensor, diagonal: bool, noise_size: int) -> bool:
    """Whether the noises appear to commute. Both answers give a scheme that converges."""
    if g.couples_paths or (g.couples_channels and noise_size > 1):
        return False
    if diagonal or noise_size == 1:
        return True
    for time in times:
        # For diag(g(x))·Σ each row keeps its direction.
        first, second = (torch.nn.functional.normalize(g.at(time, point), dim=-1, eps=1e-30) for point in (x, other))
        second = second * (first * second).sum(-1, keepdim=True).sign()
        if not torch.allclose(first, second, rtol=0, atol=64 * torch.finfo(x.dtype).eps):
            return False
    return True


def check_fit(transform: LampertiTransform, g: Probe, time: float, x: Tensor, other: Tensor, diagonal: bool) -> None:
    tolerance = 10 * torch.finfo(x.dtype).eps ** 0.5
    with torch.no_grad():
        if not torch.allclose(transform.inverse(transform.forward(x)), x, rtol=tolerance, atol=tolerance):
            raise ValueError(f"The transform {transform} is inconsistent: inverse(forward(x)) must give x back.")
    first, *rest = (_sigma(transform, g, time, point, diagonal) for point in (x, other, (x + other) / 2))
    for sigma in rest:
        for channel in range(x.shape[1]) if not _agree(first, sigma, tolerance) else ():
            if not _agree(first[:, channel], sigma[:, channel], tolerance):
                raise ValueError(
                    f"The transform {transform} does not fit g in channel {channel}: Φ'(x)·g(x) must not depend on "
                    'x. Correct it, or drop it and pass options={"domain": ...} for a numerical transform.'
                )


def _sigma(transform: LampertiTransform, g: Probe, time: float, x: Tensor, diagonal: bool) -> Tensor:
    with torch.no_grad():
        slope = transform.slope(x)
        return g.at(time, x) / (slope if diagonal else slope.unsqueeze(-1))


def _agree(first: Tensor, second: Tensor, tolerance: float) -> bool:
    return torch.allclose(first, second, rtol=tolerance, atol=0)
