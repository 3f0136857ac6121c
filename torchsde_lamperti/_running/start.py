"""The first state of a solve, from y0 or from the `extra_solver_state` of an earlier one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._inspection.survey import Survey


def starting_point(
    survey: Survey, y0: Tensor, extra: Sequence[Tensor], dt: float
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """A function and its argument, whose result is the first state. They stay apart for the adjoint's sake."""
    chart, channels = survey.chart, survey.inside.shape[1]
    x0, leaves = y0[:, :channels], survey.tensor(survey.boundaries.inflow_at_start)

    def with_divergence(y: Tensor) -> Tensor:
        return torch.cat([y, y0[:, channels:].detach()], dim=1) if survey.model.logqp else y

    def encode(x: Tensor) -> Tensor:
        y = chart.encode(x, leaves)
        if not survey.boundaries.drift_pole.any():
            return y
        # This close to a pole of f, one step forgets the start, and the computed gradient would be all rounding.
        remembers = dt * torch.finfo(x.dtype).eps * survey.f.trace.value.abs() < torch.minimum(*chart.gaps(y))
        return torch.where(remembers, y, y.detach())

    if len(extra) == 0:
        return lambda x: with_divergence(encode(x)), x0

    if len(extra) != 1 or not isinstance(extra[0], Tensor) or extra[0].shape != x0.shape:
        raise ValueError(
            f"extra_solver_state must be the one tensor, of shape {tuple(x0.shape)}, that this method returned with "
            "extra=True. Leave it out to start afresh."
        )
    y = extra[0].to(x0)
    with torch.no_grad():
        scale = x0.abs() + torch.where(chart.lower.isfinite(), chart.lower.abs(), 0.0)
        tolerance = 64 * max(torch.finfo(y.dtype).eps, torch.finfo(extra[0].dtype).eps) * scale + 1e-30
        if not bool(((chart.decode(y) - x0).abs() <= tolerance * (1 + y.abs().clamp(max=100))).all()):
            raise ValueError(
                "extra_solver_state does not belong to this y0 and domain. Continue from the last output of the solve "
                "that returned it, or leave it out to start afresh from y0."
            )
    if y.requires_grad or not torch.is_grad_enabled():
        return with_divergence, y

    def resume(x: Tensor) -> Tensor:
        # The value comes from the stored state, which has lost nothing to rounding, and the gradient from y0.
        encoded = encode(x)
        return with_divergence(y + (encoded - encoded.detach()))

    return resume, x0
