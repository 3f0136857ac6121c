"""The Lamperti splitting scheme."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from torch import Tensor

from .dynamics import Step, TransformedSDE
from .ode import ODESolver

# (weight, t, y): a rule for integrating along the step at the order of the scheme.
Nodes = list[tuple[float, Tensor, Tensor]]


@dataclasses.dataclass
class Splitting:
    """Solve y' = H(y) over the step, then add μh and the noise; or the reverse, with `noise_first`.

    Strong order 1 for one drift evaluation. J. Ulander, arXiv:2308.04075, sections 3.1 and 4.1.

    `flow(t, y, h)` is the model's exact solution of the first part and replaces `ode`. With `frozen`, that part covers
    f alone and the noise takes an Itô step at a fixed σ, which is all that pays when the noises do not commute.
    """

    sde: TransformedSDE
    ode: ODESolver
    flow: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    mu: Tensor | None = None
    noise_first: bool = False
    frozen: bool = False

    def __call__(self, step: Step, y: Tensor) -> tuple[Tensor, Nodes]:
        end = self._drift(step, self._noise(step, y)) if self.noise_first else self._noise(step, self._drift(step, y))
        return end, [(1.0, step.t, y)]

    def _drift(self, step: Step, y: Tensor) -> Tensor:
        if self.flow is not None:
            return self.flow(step.t, y, step.h)

        def field(t: Tensor, y: Tensor) -> Tensor:
            drift = self.sde.bare_drift(t, y, step) if self.frozen else self.sde.drift(t, y, step)
            return drift if self.mu is None else drift - self.mu

        return self.ode(field, step.t, y, step.h)

    def _noise(self, step: Step, y: Tensor) -> Tensor:
        if self.frozen:
            x = self.sde.chart.held(y)
            move = self.sde.frozen_noise(x, self.sde.sigma(step.t, x, step.h), step)
        else:
            move = self.sde.noise_flow(y, step)
        return y + (move if self.mu is None else move + self.mu * step.h)
