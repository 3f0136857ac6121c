"""The one step that eager, compiled, adaptive and adjoint runs all call."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from .dynamics import Step, TransformedSDE
from .splitting import Nodes

Scheme = Callable[[Step, Tensor], tuple[Tensor, Nodes]]
Guard = Callable[[Step, Tensor, Tensor], Tensor]


@dataclasses.dataclass
class Stepper:
    """A scheme and its guard at the bounds. With `logqp` the state has the KL divergence as a last column."""

    sde: TransformedSDE
    scheme: Scheme
    guard: Guard | None

    def __call__(self, step: Step, state: Tensor) -> Tensor:
        logqp = self.sde.model.logqp
        y = state[:, :-1] if logqp else state
        end, nodes = self.scheme(step, y)
        if self.guard is not None:
            end = self.guard(step, y, end)
        if not logqp:
            return end
        rate = sum([weight * self.sde.divergence_rate(t, node) for weight, t, node in nodes])
        return torch.cat([end, state[:, -1:] + step.h * rate], dim=1)

    def decode(self, state: Tensor) -> Tensor:
        if not self.sde.model.logqp:
            return self.sde.chart.decode(state)
        return torch.cat([self.sde.chart.decode(state[..., :-1]), state[..., -1:]], dim=-1)
