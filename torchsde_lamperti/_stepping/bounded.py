"""The step for bounds and coupling."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Model
from .box import Box, Place, fade
from .dynamics import Step
from .exits import Exits, Faults
from .kicks import Kick
from .point import Nodes, Point
from .secant import Drift, Secant, phi1


class Outcome(NamedTuple):
    end: Point
    secant: Secant  # of the drift at the start
    deviation: Tensor  # of each channel's noise over the step
    faults: Faults | None


@dataclasses.dataclass
class Bounded:
    """Strang's splitting in X: half the drift, a noise of mean 0 that fits into the box, then the other half.

    Next to a bound with inflow or square-root noise the coefficients of Y are unbounded, while those of X are tame.
    Both sub-steps keep the domain and every linear quantity that f and g conserve, and the mean of a linear model
    is that of its drift alone. The strong order is 1 where the noises commute, and 1/2 elsewhere.

    With `linear`, each channel's drift is proved linear in that channel, and all of it goes before the noise.
    """

    model: Model
    box: Box
    drift: Drift
    kick: Kick
    exits: Exits | None
    linear: bool

    def __call__(self, step: Step, start: Point) -> tuple[Point, Nodes]:
        return self.outcome(step, start).end, [(1.0, step.t, start.base)]

    def outcome(self, step: Step, start: Point) -> Outcome:
        box, drift, (t, h, *_) = self.box, self.drift, step
        secant = drift.read(t + (h / 2 if self.linear else h / 4), box.place(start), step, h / 2)
        middle = drift.follow(secant, h / 2)
        g = self.model.g(t + h / 2, box.chart.clip(box.position(middle)))
        deviation = self.model.magnitude(g) * h.sqrt()

        before = h if self.linear else h * self._share_before(secant, middle, deviation, h)
        place = self.kick(step, drift.follow(secant, before), middle, g, self._damping(secant, before, h))
        if not self.linear:
            place = drift.follow(drift.read(t + 3 / 4 * h, place, step, h / 2), h - before)

        end = box.land(start, secant.place, place)
        faults = None if self.exits is None else self.exits(step, secant.place, secant.start, g)
        if faults is not None:
            end = end.plus(torch.where(faults.outflow | faults.leak, torch.nan, torch.zeros_like(deviation)))
        return Outcome(end, secant, deviation, faults)

    def _share_before(self, secant: Secant, middle: Place, deviation: Tensor, h: Tensor) -> Tensor:
        """The share of the drift that precedes the noise: 1/2, rising to 1 where the rest would distort the law.

        Inflow after the noise would leave a gap in the law next to a bound that paths do reach, and a stiff drift
        would wipe the noise out. The share does not depend on this step's ΔW, so the mean stays right.
        """
        box = self.box
        urgency = fade(torch.where(box.rough & box.fed, deviation / box.room(middle), 0.0).amax(0), 0.5, 1.0)
        if self.drift.coupled or box.linked:
            return (1 + urgency.amax(1, keepdim=True)) / 2
        return (1 + torch.maximum(urgency, fade(-secant.rate * h, 1.0, 2.0))) / 2

    def _damping(self, secant: Secant, before: Tensor, h: Tensor) -> Tensor | None:
        """The factor that gives a noise added at the time `before` the variance of one spread over the step.

        A coupled secant does not tell a channel's own rate, so there the symmetry of the splitting has to do.
        """
        if self.drift.coupled or self.box.linked:
            return None
        spread = phi1(2 * h * secant.rate).sqrt()
        return spread if self.linear else spread * (secant.rate * (before - h)).exp()
