"""When and where paths first reach a wall."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._explain import make_solver


class Passage(NamedTuple):
    """The result of `first_passage`. Only `survival` has a gradient."""

    time: Tensor
    """(batch,): when a channel first arrived, located within the step, or inf if none did by ts[-1]."""
    state: Tensor
    """(batch, channels): where the path stopped, or its state at ts[-1]."""
    survival: Tensor
    """(len(ts), batch): the chance that it has not yet arrived, given the grid points of the free path."""


def first_passage(
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any = None,
    method: str = "lamperti_splitting",
    dt: float | Tensor = 1e-3,
    *,
    names: dict[str, str] | None = None,
    **arguments: Any,
) -> Passage:
    """Solve as `torchsde.sdeint` would, until any channel arrives at a bound of the declared domain.

    Finite bounds absorb, unless the option `boundary` says otherwise.
    """
    for name in ("logqp", "extra", "extra_solver_state"):
        if arguments.pop(name, None):
            raise ValueError(f"first_passage returns no paths, so it takes no {name}. Use sdeint with a boundary.")
    solver = make_solver(sde, y0, ts, bm, method, names, False, dt=dt, **arguments)
    solver._passage = True
    outputs, channels = solver.integrate(y0, ts, ())[0], y0.shape[1]
    x, _, arrived, elapsed, stop = outputs[-1].detach().split([channels, 1, 1, 1, channels], dim=1)
    time = torch.where(arrived == 0, torch.inf, float(ts[0]) + elapsed)
    return Passage(time[:, 0], torch.where(arrived == 0, x, stop), outputs[:, :, channels])
