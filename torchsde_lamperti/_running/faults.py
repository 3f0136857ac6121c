"""Saying where a solve failed.

A fault turns the state into NaN, which no later step undoes, so the loop needs no check of its own. Only a solve
that ends that way is run again to find the step and the cause.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._inspection.boundaries import describe_bound
from .._plan import Plan
from .._stepping.dynamics import Step
from .grid import Grid
from .loop import Loop


@torch.no_grad()
def diagnose(plan: Plan, loop: Loop, grid: Grid, state: Tensor) -> str:
    size = loop.draw_size(state)
    for first in range(0, grid.steps, size):
        last = min(first + size, grid.steps)
        times = grid.times(first, last)
        states, end = loop.advance(first, times, state, range(last - first))
        stacked = torch.stack(states)
        finite = stacked.isfinite()
        bad = ~((finite.all(1) if plan.stepper.carries else finite) & plan.stepper.decode(stacked).isfinite())
        if bool(bad.any()):
            index = int(bad.nonzero()[0, 0])
            step = next(loop.steps(first + index, times[index : index + 2], state))
            cause = _cause(plan, step, [state, *states][index], bad[index])
            return f"The solve failed at t = {times[index]:.6g}: {cause}"
        state = end
    return "The solve gave NaN, but not when it was repeated. Check f and g for randomness or hidden state."


def _cause(plan: Plan, step: Step, state: Tensor, bad: Tensor) -> str:
    model, chart, (start, _) = plan.survey.model, plan.stepper.sde.chart, plan.stepper.split(state)
    x, failed = chart.clipped(start.base), bad[:, : start.base.shape[1]]
    if not bool(failed.any()):
        return (
            f"the KL divergence of path {int(bad.nonzero()[0, 0])} is not finite. Check that h is defined there, and "
            "that f = h wherever g = 0."
        )

    def place(mask: Tensor) -> str:
        row, channel = mask.nonzero()[0].tolist()
        return f"channel {channel} of path {row}, at x = {x[row, channel]:.6g}"

    for t in (step.t + quarter / 4 * step.h for quarter in range(5)):
        for name, values in (("f", model.f(t, x)), ("g", model.variance(model.g(t, x)))):
            if bool(values.isnan().any()):
                return f"{name} returned NaN in {place(values.isnan())}. Define it on the whole domain, at all times."
    faults = None if plan.bounded is None else plan.bounded.outcome(step, start).faults
    if faults is not None:
        for mask, problem, remedy in (
            (faults.leak, "the noise does not vanish", "g zero"),
            (faults.outflow, "the drift points outward", "f zero or inward"),
        ):
            if bool(mask.any()):
                row, channel = mask.nonzero()[0].tolist()
                bound = float(torch.where(faults.lower, chart.lower, chart.upper)[row, channel])
                return (
                    f"{problem} at {describe_bound(int(~faults.lower[row, channel]), bound, channel)}, and path {row} "
                    f'has reached it. Make {remedy} there, or pass a wider options={{"domain": ...}}.'
                )
    return (
        f"the step from {place(failed)}, overflowed or met a NaN in f or g. Either the solution explodes, or it needs "
        "a smaller dt or float64."
    )
