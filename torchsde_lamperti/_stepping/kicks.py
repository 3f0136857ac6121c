"""The noise sub-step in X: a move of mean 0 and covariance g·gᵀ·h, from the step's own ΔW, that stays in the box."""

from __future__ import annotations

import dataclasses
from typing import Protocol

import torch
from torch import Tensor

from .._model import Model
from .box import Box, Place
from .dynamics import Step
from .moments import bounded_normal
from .secant import phi1


class Kick(Protocol):
    def __call__(self, step: Step, place: Place, middle: Place, g: Tensor, damping: Tensor | None) -> Place:
        """Move from `place`, with g read at `middle`. Each channel's deviation is multiplied by `damping`."""


@dataclasses.dataclass
class ChannelKick:
    """For channels that each have a noise of their own, or noises that commute.

    With `shaped`, two more values of g give Milstein's term and the variance to second order, and so strong order 1.
    """

    model: Model
    box: Box
    shaped: bool
    two_sided: bool  # some channel has two finite bounds

    def __call__(self, step: Step, place: Place, middle: Place, g: Tensor, damping: Tensor | None) -> Place:
        box, root = self.box, step.h.sqrt()
        size = self.model.magnitude(g)
        z = (torch.where(g < 0, -step.dw, step.dw) if self.model.diagonal else self.model.times(g, step.dw) / size) / root
        deviation = size * root if damping is None else size * root * damping
        room = box.room(place)
        if self.shaped:
            skew, growth = self._shape(step.t + step.h / 2, middle, g, size, deviation)
            deviation = deviation * growth
        ratios = deviation / room
        if not self.shaped:
            skew = (ratios[0] - ratios[1]) / 4
        move = deviation * bounded_normal(z, ratios, skew, box.absorbs, self.two_sided)
        # Closer than g can be evaluated, the move shrinks with the gap, down to none on the bound.
        return box.moved(place, move * (place.gaps / room).amin(0).detach(), may_arrive=True)

    def _shape(self, t: Tensor, middle: Place, g: Tensor, size: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Milstein's coefficient and a factor on the deviation, from the slope and curvature of g² along the noise."""
        box, model = self.box, self.model
        x = box.chart.clip(box.position(middle))
        reach = torch.minimum(deviation, middle.gaps.amin(0) / 2)
        # Closer than this, the differences would be all rounding.
        resolved = reach > 64 * torch.finfo(x.dtype).eps * x.abs() + torch.finfo(x.dtype).tiny ** 0.4
        direction = torch.ones_like(x).copysign(g if model.diagonal else g.sum(-1)).detach()
        size = torch.where(resolved, size, 1.0)
        ahead, behind = (
            (model.magnitude(model.g(t, box.chart.clip(x + side * direction * reach))) / size).clamp(max=4).square()
            for side in (1, -1)
        )
        stretch = torch.where(resolved, deviation / torch.where(resolved, reach, 1.0), 0.0)
        skew = direction * (ahead - behind) * stretch.clamp(max=1e3) / 8
        curvature = (ahead + behind - 2) * stretch.clamp(max=2).square() / 2
        return skew, phi1(curvature.clamp(-8, 2)).sqrt()


@dataclasses.dataclass
class ColumnKick:
    """For channels that share their noises: correct the increment, never the channel.

    Along a column v of g, x + ξ·v is in the box for ξ in an interval, and ξ is drawn inside it. So the move is g times
    a vector, and keeps every linear quantity that g keeps. The columns are first rotated so that only one of them
    touches the channel in most danger, which for Heston's model is Andersen's step. The others then share the room
    that is left.
    """

    model: Model
    box: Box
    vanishes: Tensor  # the bounds on which a channel's own emptiness stops its noise

    def __call__(self, step: Step, place: Place, middle: Place, g: Tensor, damping: Tensor | None) -> Place:
        root = step.h.sqrt()
        resting = ((place.gaps == 0) & self.vanishes).any(0)
        columns = torch.where(resting.unsqueeze(-1), 0.0, g * (root if damping is None else root * damping[..., None]))
        z = step.dw / root
        if g.shape[-1] == 1:
            return self._move(place, columns, z, 1.0)
        columns, z, leads = _rotate(columns, z, self.box.room(place).amin(0))
        lead = (columns * leads.unsqueeze(1)).sum(-1, keepdim=True)
        place = self._move(place, lead, (z * leads).sum(-1, keepdim=True), 1.0)
        # What the rotation leaves in the leading channel, and in any that mirrors it, is rounding.
        rounding = 16 * torch.finfo(g.dtype).eps * lead.abs()
        rest = torch.where((leads.unsqueeze(1) > 0) | (columns.abs() <= rounding), 0.0, columns)
        return self._move(place, rest, z, 1.0 if g.shape[-1] == 2 else _shares(rest))

    def _move(self, place: Place, columns: Tensor, z: Tensor, shares: Tensor | float) -> Place:
        box = self.box
        # Side 0 limits a negative ξ, which takes a channel with a positive entry to its lower bound.
        rising = columns > 0
        room, absorbs = box.room(place).unsqueeze(-1), box.absorbs.unsqueeze(-1)
        ratios, limiting = (columns.abs() / shares / torch.where(rising, room, room.flip(0))).max(2, keepdim=True)
        atoms = torch.where(rising, absorbs, absorbs.flip(0)).gather(2, limiting)
        sample = bounded_normal(z.unsqueeze(1), ratios, (ratios[0] - ratios[1]) / 4, atoms, two_sided=True)
        return box.moved(place, box.settle(place, (columns * sample).sum(-1), 0.0), may_arrive=True)


def _rotate(columns: Tensor, z: Tensor, gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Reflect the columns and their normal numbers so that the row in most danger has one entry, and mark its column.

    Householder's reflection onto the row's largest entry leaves alone the columns that do not touch the row.
    """
    largest = columns.detach().abs().amax(-1)
    danger = largest / gap.detach()
    chosen = _one_hot(danger).unsqueeze(-1)
    row = (columns * chosen).sum(1) / ((largest.unsqueeze(-1) * chosen).sum(1) + torch.finfo(z.dtype).tiny ** 0.5)
    leads = _one_hot(row.detach().abs())
    length = (row.square().sum(-1, keepdim=True) + 1e-20).sqrt()
    normal = row + leads * length.copysign((row * leads).sum(-1, keepdim=True).detach())
    normal = normal * (normal.square().sum(-1, keepdim=True) / 2).rsqrt()
    columns = columns - (columns * normal.unsqueeze(1)).sum(-1, keepdim=True) * normal.unsqueeze(1)
    return columns, z - (z * normal).sum(-1, keepdim=True) * normal, leads


def _shares(columns: Tensor) -> Tensor:
    """Each column's share of each channel's room.

    Shares by variance are exact for square-root noise, since a sum of such processes is another. An even part on top
    keeps a column from being stopped by a channel that it barely touches.
    """
    tiny = torch.finfo(columns.dtype).tiny ** 0.5
    weights = (columns / (columns.detach().abs().amax(-1, keepdim=True) + tiny)).square()
    weights = weights + 0.02 * (columns != 0) + 1e-12
    return weights / weights.sum(-1, keepdim=True)


def _one_hot(values: Tensor) -> Tensor:
    """1 at the largest value along the last dimension."""
    index = torch.arange(values.shape[-1], device=values.device)
    return (index == values.argmax(-1, keepdim=True)).to(values.dtype)
