"""The boundary layer: a step in X for the paths that an explicit step in Y cannot resolve.

Next to a bound with inward drift or square-root noise the coefficients of Y are unbounded, while those of X are
tame. The layer's width shrinks with h, so the order away from the bound is that of the scheme.
"""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from .dynamics import Step, TransformedSDE
from .moments import unit_mean_sample
from .splitting import Nodes
from .watch import Watch, pick

# The layer fades in as a step's drift, or its noise, grows between these shares of the distance to the bound.
# Fading rather than switching keeps a path continuous in the parameters.
_PUSH = (0.1, 0.3)
_SPREAD = (0.1, 0.2)


@dataclasses.dataclass
class Layer:
    """`inflow`, `rough` and `drift_pole` hold one value per (side, row, channel); see `Boundaries`.

    None means that no bound needs it. `whole` marks the channels that take the layer's step at any distance from
    their bounds.
    """

    sde: TransformedSDE
    inflow: Tensor
    whole: Tensor
    rough: Tensor | None
    drift_pole: Tensor | None
    watch: Watch | None

    def alone(self, step: Step, y: Tensor) -> tuple[Tensor, Nodes]:
        """The layer as a scheme, for when it would get all the weight."""
        return self(step, y, None), [(1.0, step.t, y)]

    def __call__(self, step: Step, y: Tensor, interior: Tensor | None) -> Tensor:
        """Blend the scheme's result `interior` with the layer's own step from y. None means that it is not needed."""
        sde, chart, h = self.sde, self.sde.chart, step.h
        below, above = chart.gaps(y)
        lower = below <= above
        inflow, absorbs = pick(lower, self.inflow), ~self.inflow
        t, x = step.t + h / 2, chart.clipped(y)
        correction = self._ito_correction(t, x, step)
        drift = sde.model.f(t, x) + correction

        if interior is not None:
            gap = torch.minimum(below, above)
            deep = gap < pick(lower, chart.held_gap)
            gap = gap + pick(lower, chart.floor_gap)
            push = h * drift.abs() / gap
            if self.rough is not None or self.watch is not None:
                spread = self._noise_size(sde.model.g(t, x)) * h.sqrt() / gap
            if self.watch is not None:
                found = self.watch.look(t, x, lower, deep | (push > _PUSH[0]) | (spread > _SPREAD[0]))
                # Moving several coupled channels onto their bounds at once can hide an inflow seen before the solve.
                inflow = found.inflow | (inflow & ~deep)
                absorbs = torch.where(torch.stack([lower, ~lower]), ~inflow, absorbs)
                arrives = (push >= 1) & ((drift < 0) == lower)
                wrong = (found.outflow & (deep | arrives)) | (found.leak & (deep | (spread > 1 / 3)))
                interior = torch.where(wrong, torch.nan, interior)
            weight = torch.where(inflow, _fade(push, _PUSH, deep | self.whole), 0.0)
            if self.rough is not None:
                rough = torch.maximum(weight, _fade(spread, _SPREAD, deep | self.whole))
                weight = torch.where(pick(lower, self.rough), rough, weight)

        below, above, rate = self._drift(t, h, x, below, above, drift, correction)
        end = drifted = chart.from_gaps(below, above)
        if self.rough is None or interior is not None:
            held = chart.held(drifted)
            end = drifted + sde.frozen_noise(held, sde.sigma(step.t, held, h), step)
        if self.rough is not None:
            middle = (x + chart.clipped(drifted)) / 2
            matched = self._matched_noise(t, step, middle, below, above, rate, self.rough & absorbs)
            end = torch.where(self.rough[0] | self.rough[1], matched, end)

        end = torch.where(chart.on_bound(y) & ~inflow & ~drift.isnan(), y, end)
        return end if interior is None else (1 - weight) * interior + weight * end

    def _drift(
        self, t: Tensor, h: Tensor, x: Tensor, below: Tensor, above: Tensor, drift: Tensor, correction: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gaps after following the drift's secant exactly, and h times its rate of relaxation.

        That is the exact flow for a linear drift, so it does not pass an equilibrium at any h.
        """
        trial, pole = h * drift, None
        if self.drift_pole is not None:
            rises = trial > 0
            behind = torch.maximum(torch.where(rises, below, above), pick(rises, self.sde.chart.floor_gap))
            pole = _Pole(behind, 1 + pick(rises, self.drift_pole))
        ahead, run = self._trial(x, pole.distance(trial) if pole is not None else trial, below, above)
        later = self.sde.model.f(t, ahead) + correction
        if pole is not None:
            later, run = later * pole.stretch(run), pole.progress(run)
        rate = _slope(h * (drift - later), run, x).clamp(-1, torch.finfo(x.dtype).max ** 0.9)
        move = trial * _mean_decay(rate)
        move = pole.distance(move) if pole is not None else move
        return _moved(below, move), _moved(above, -move), rate

    def _matched_noise(
        self, t: Tensor, step: Step, middle: Tensor, below: Tensor, above: Tensor, rate: Tensor, atom: Tensor
    ) -> Tensor:
        """Draw the distance to the nearer bound with the right mean and variance, from the step's own ΔW."""
        chart, tiny = self.sde.chart, torch.finfo(below.dtype).tiny
        lower = below <= above
        near, far = torch.minimum(below, above), torch.maximum(below, above)
        g = self.sde.model.g(t, middle)
        size = self._noise_size(g)
        z = self.sde.apply(g, step.dw) / (size * step.h.sqrt())
        deviation = size * (step.h * _mean_decay(2 * rate)).sqrt()
        # The limits keep gradients finite; the mean is exact whatever ψ is.
        ratio = (deviation / (near + tiny**0.5)).clamp(1e-12, 1e3)

        # Milstein's term, less what the sample has by itself, from a secant of g² along the noise.
        reach = (deviation / 4).copysign(g if self.sde.model.diagonal else g.sum(-1))
        ahead, run = self._trial(middle, reach, below, above)
        growth = _slope((self._noise_size(self.sde.model.g(t, ahead)) / size).square() - 1, run, middle)
        skew = torch.where(growth == 0, 0.0, (deviation * torch.where(lower, growth, -growth) - ratio) / 4)

        atom = pick(lower, atom)
        sample = unit_mean_sample(ratio * ratio, torch.where(lower, z, -z), skew.clamp(-0.25, 0.25), atom)
        near, far = near * sample, _moved(far, near * (1 - sample))
        y = chart.from_gaps(torch.where(lower, near, far), torch.where(lower, far, near))
        return torch.where(atom & (sample == 0), chart.bound_state(lower, y), y)

    def _trial(self, x: Tensor, move: Tensor, below: Tensor, above: Tensor) -> tuple[Tensor, Tensor]:
        """A second point for a secant, short of the bounds, and its distance from x after rounding."""
        ahead = self.sde.chart.clip(x + torch.clamp(move, -0.75 * below, 0.75 * above))
        return ahead, ahead - x

    def _ito_correction(self, t: Tensor, x: Tensor, step: Step) -> Tensor | float:
        if self.sde.model.ito:
            return 0.0
        held = self.sde.chart.hold(x)
        correction = self.sde.ito_correction(t, held, self.sde.sigma(t, held), step, capped=False)
        return correction * self.sde.chart.transform.slope(held)

    def _noise_size(self, g: Tensor) -> Tensor:
        return (self.sde.variance(g) + torch.finfo(g.dtype).tiny ** 0.8).sqrt()


@dataclasses.dataclass
class _Pole:
    """Leaving a pole of f that lies `gap` behind, gap^power is smooth in time, so the secant is taken in that.

    Its "progress" is scaled to agree with distance for a short move, and equals it where `power` is 1.
    """

    gap: Tensor
    power: Tensor

    def distance(self, progress: Tensor) -> Tensor:
        grown = self.gap * ((self.power * progress.abs() / self.gap).log1p() / self.power).expm1()
        return torch.where(self.power > 1, grown.copysign(progress), progress)

    def progress(self, distance: Tensor) -> Tensor:
        grown = self.gap * ((distance.abs() / self.gap).log1p() * self.power).expm1() / self.power
        return torch.where(self.power > 1, grown.copysign(distance), distance)

    def stretch(self, distance: Tensor) -> Tensor:
        """The derivative of `progress`."""
        return ((distance.abs() / self.gap).log1p() * (self.power - 1)).exp()


def _slope(rise: Tensor, run: Tensor, x: Tensor) -> Tensor:
    """rise/run, or 0 where the run is lost in the rounding of x."""
    resolved = run.abs() > 8 * torch.finfo(x.dtype).eps * x.abs() + torch.finfo(x.dtype).tiny ** 0.4
    return torch.where(resolved, rise / torch.where(resolved, run, 1.0), 0.0)


def _fade(value: Tensor, limits: tuple[float, float], full: Tensor) -> Tensor:
    share = ((value - limits[0]) / (limits[1] - limits[0])).clamp(0, 1)
    return torch.where(full, 1.0, share * share * (3 - 2 * share))


def _mean_decay(rate: Tensor) -> Tensor:
    """(1 − e^−rate)/rate."""
    small = rate.abs() < 1e-2
    safe, series = torch.where(small, 1.0, rate), torch.where(small, rate, 0.0)
    return torch.where(small, 1 - series * (1 / 2 - series * (1 / 6 - series / 24)), -(-safe).expm1() / safe)


def _moved(gap: Tensor, move: Tensor) -> Tensor:
    """gap + move, continued smoothly below 1/32 of the gap so that it stays positive."""
    knee = gap / 32 + torch.finfo(gap.dtype).tiny ** 0.75
    end = gap + move
    return torch.where(end >= knee, end, knee * (knee / torch.maximum(2 * knee - end, knee)))
