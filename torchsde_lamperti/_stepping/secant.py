"""The drift sub-step in X: Heun's method, fitted to the drift's rate of relaxation."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import Model
from .box import Box, Place, pick
from .dynamics import Step

# The shares of a gap that the second point of a secant, and a move, may use.
_TRIAL, _MOVE = 0.75, 1 - 2.0**-18


class Secant(NamedTuple):
    """The drift near `place` as a line: after a time s it is e^(rate·s)·start + s·φ₁(rate·s)·residual."""

    place: Place
    start: Tensor
    rate: Tensor
    residual: Tensor | None
    pole: _Pole | None

    def at(self, time: Tensor) -> Tensor:
        z = self.rate * time
        return z.exp() * self.start if self.residual is None else z.exp() * self.start + time * phi1(z) * self.residual


@dataclasses.dataclass
class Drift:
    """Second order for two evaluations, and exact at any step for a linear drift in one channel.

    A move is a sum of values of f, with one weight for all channels if they are linked, so it keeps whatever linear
    quantity f keeps. An empty channel moves like any other: nothing divides by a gap.
    """

    model: Model
    box: Box
    coupled: bool  # a channel's drift may depend on other channels
    poles: Tensor | None  # f ~ gap^−pole

    def read(self, t: Tensor, place: Place, step: Step, span: Tensor) -> Secant:
        """The secant of the Itô drift at time t, along its own direction for about the time `span`."""
        box = self.box
        x = self._clip(box.position(place))
        correction = 0.0 if self.model.ito else self._ito_correction(t, place, x, step)
        start = self.model.f(t, x) + correction
        trial, pole = span * start, None
        if self.poles is not None:
            pole = _Pole(pick(trial > 0, box.room(place)), 1 + pick(trial > 0, self.poles))
            trial = pole.distance(trial)
        if not (self.coupled or box.linked):
            # The rate is needed even at an equilibrium, where it damps the noise.
            nudge = torch.finfo(x.dtype).eps ** 0.4 * torch.minimum(x.abs(), place.gaps.amin(0)).detach()
            trial = torch.where(trial.abs() < nudge, nudge, trial)
        share = box.share(place, trial, _TRIAL)
        if self.coupled:
            # Channels that feed each other must be read along one line, unless that leaves no line to read.
            share = torch.minimum(share, share.amin(1, keepdim=True).clamp(min=1e-3))
        ahead = self._clip(x + share * trial)
        later, run = self.model.f(t, ahead) + correction, ahead - x
        if pole is not None:
            later, run = later * pole.stretch(run), pole.progress(run)
        if not (self.coupled or box.linked):
            return Secant(place, start, torch.minimum(_slope(later - start, run, x), 1 / span), None, pole)
        change = (later - start) / (span * share.clamp(min=1e-3))
        if box.linked:
            return Secant(place, start, *_fit_together(start, change), None)
        # Where its drift changes sign, a channel's own slope says nothing. None is steeper than that of the whole.
        steepest = change.abs().amax(1, keepdim=True) / (start.abs().amax(1, keepdim=True) + _negligible(x))
        own = _slope(later - start, run, x)
        rate = torch.maximum(own, -steepest).clamp(max=0)
        residual = change - rate * start
        if pole is not None:
            leaves = pole.power > 1
            rate, residual = torch.where(leaves, own.clamp(max=0), rate), torch.where(leaves, 0.0, residual)
        return Secant(place, start, rate, residual, pole)

    def follow(self, secant: Secant, time: Tensor, extra: Tensor | None = None) -> Place:
        box, z = self.box, secant.rate * time
        mean_growth = phi1(z)
        move = time * mean_growth * secant.start
        if secant.residual is not None:
            move = move + time * time * _phi2(z, mean_growth) * secant.residual
        if secant.pole is not None:
            move = secant.pole.distance(move)
        if extra is not None:
            move = move + (extra if self.poles is None else torch.where(self.poles.any(0), 0.0, extra))
        return box.moved(secant.place, box.settle(secant.place, box.share(secant.place, move, _MOVE) * move, time))

    def _clip(self, x: Tensor) -> Tensor:
        """The gradient passes this clip, so that an empty channel keeps its influence on the others."""
        with torch.no_grad():
            clipped = self.box.chart.clip(x)
        return clipped.detach() + (x - x.detach())

    def _ito_correction(self, t: Tensor, place: Place, x: Tensor, step: Step) -> Tensor:
        """½ Σ (v·∇)v over the columns v of g, each by a central difference along itself."""
        model, box = self.model, self.box
        x, gap = box.chart.hold(x), place.gaps.amin(0)
        room = torch.maximum(place.gaps, box.chart.held_gap).amin(0)
        g = model.g(t, x)
        # The signs cancel for an element-wise g, and give the cross terms of any other mean zero.
        columns = [torch.ones_like(g).copysign(step.dw) * g] if model.diagonal else g.unbind(-1)
        correction = torch.zeros_like(x)
        for index, column in enumerate(columns):
            crowding = (50 * column.abs() / room).detach()
            spacing = 1 / (10 * step.h.rsqrt() + (crowding if model.diagonal else crowding.amax(1, keepdim=True)))
            change = model.g(t, x + spacing * column) - model.g(t, x - spacing * column)
            change = change * torch.ones_like(g).copysign(step.dw) if model.diagonal else change[..., index]
            correction = correction + change / (4 * spacing)
        # Only square-root noise pushes a path off its bound. Otherwise the correction vanishes with the gap.
        reached = (gap > 0).to(x.dtype) if box.linked else gap / room
        return correction * torch.where(pick(place.gaps[0] <= place.gaps[1], box.rough & box.fed), 1.0, reached)


def phi1(z: Tensor) -> Tensor:
    """(e^z − 1)/z."""
    small = z.abs() < 1e-2
    safe, series = torch.where(small, 1.0, z), torch.where(small, z, 0.0)
    return torch.where(small, 1 + series * (1 / 2 + series * (1 / 6 + series / 24)), safe.expm1() / safe)


def _phi2(z: Tensor, first: Tensor) -> Tensor:
    """(e^z − 1 − z)/z², given φ₁."""
    small = z.abs() < 1e-2
    return torch.where(small, 1 / 2 + z / 6, (first - 1) / torch.where(small, 1.0, z))


def _fit_together(start: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """The one rate per path that best explains `change` as rate·start, and the residual."""
    scale = start.detach().abs().amax(1, keepdim=True) + _negligible(start)
    unit = start / scale
    rate = ((unit * change).sum(1, keepdim=True) / scale / (unit.square().sum(1, keepdim=True) + 1e-12)).clamp(max=0)
    return rate, change - rate * start


def _negligible(like: Tensor) -> float:
    """The smallest number that a gradient can be divided by twice."""
    return torch.finfo(like.dtype).tiny ** 0.4


def _slope(rise: Tensor, run: Tensor, x: Tensor) -> Tensor:
    """rise/run, or 0 where the run is lost in the rounding of x."""
    limits = torch.finfo(x.dtype)
    resolved = run.abs() > 8 * limits.eps * x.abs() + _negligible(x)
    return torch.where(resolved, rise / torch.where(resolved, run, 1.0), 0.0).clamp(min=-(limits.max**0.8))


@dataclasses.dataclass
class _Pole:
    """Leaving a pole of f that lies `gap` behind, gap^power is smooth in time, so the secant is taken in that.

    Its "progress" is scaled to agree with distance for a short move, and equals it where `power` is 1.
    """

    gap: Tensor
    power: Tensor

    def __post_init__(self) -> None:
        self.gap = torch.where(self.power > 1, self.gap, 1.0)

    def distance(self, progress: Tensor) -> Tensor:
        grown = self.gap * ((self.power * progress.abs() / self.gap).log1p() / self.power).expm1()
        return torch.where(self.power > 1, grown.copysign(progress), progress)

    def progress(self, distance: Tensor) -> Tensor:
        grown = self.gap * ((distance.abs() / self.gap).log1p() * self.power).expm1() / self.power
        return torch.where(self.power > 1, grown.copysign(distance), distance)

    def stretch(self, distance: Tensor) -> Tensor:
        """The derivative of `progress`."""
        return ((distance.abs() / self.gap).log1p() * (self.power - 1)).exp()
