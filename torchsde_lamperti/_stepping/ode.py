"""Solvers for the drift sub-step y' = field(t, y), each over one step h."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Field = Callable[[Tensor, Tensor], Tensor]
ODESolver = Callable[[Field, Tensor, Tensor, Tensor], Tensor]

_ITERATIONS = 12


def euler(field: Field, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
    return y + h * field(t, y)


def rk4(field: Field, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
    k1 = field(t, y)
    k2 = field(t + h / 2, y + h / 2 * k1)
    k3 = field(t + h / 2, y + h / 2 * k2)
    k4 = field(t + h, y + h * k3)
    return y + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def implicit(field: Field, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
    """Backward Euler, by the secant method in each channel.

    The number of iterations is fixed, because a test for convergence would be a host sync. Every iterate is already
    within h² of the solution, so stopping early on a hard equation does not cost the order.
    """
    end = t + h
    z, residual, slope = y, -h * field(end, y), torch.ones_like(y)
    # Shorter moves than this give a slope that is mostly rounding, so the last one is kept.
    resolved = torch.finfo(y.dtype).eps ** 0.6
    for _ in range(_ITERATIONS):
        move = -residual / slope
        z, previous = z + move, residual
        residual = z - y - h * field(end, z)
        usable = move.abs() > resolved * (1 + z.abs())
        secant = ((residual - previous) / torch.where(usable, move, 1.0)).detach()
        # A small or negative slope means several solutions; the lower limit keeps to the nearest.
        slope = torch.where(usable, secant.clamp(min=0.5), slope)
    return z - residual / slope


SOLVERS: dict[str, ODESolver] = {"euler": euler, "rk4": rk4, "implicit": implicit}
