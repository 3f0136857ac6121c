"""A transform made safe in floating point: the way between the user's X and the solver's state Y."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import all_finite
from ..transforms import FAR, BoxTransform, LampertiTransform, is_closed_form

# The state of a path exactly on a bound. It is finite, so that gradients are, and no increment can move it.
ON_BOUND = 1e30
_ON_BOUND_FROM = 1e20


class Chart:
    """`held` and `floor` are distances from the (lower, upper) bounds; see `Boundaries`."""

    def __init__(
        self, transform: LampertiTransform, lower: Tensor, upper: Tensor, held: Tensor, floor: Tensor, inside: Tensor
    ) -> None:
        self.transform, self.lower, self.upper = transform, lower, upper
        self.held_gap, self.floor_gap = held, floor
        self._held = (lower + held[0], upper - held[1])
        self._floor = (lower + floor[0], upper - floor[1])
        self._box = transform if isinstance(transform, BoxTransform) and is_closed_form(transform) else None
        self._sign: Tensor | float = 1.0
        self._range: tuple[Tensor, Tensor] | None = None
        if self._box is None:
            # A user's Φ may fall rather than rise, and its inverse may overflow far out.
            with torch.no_grad():
                self._sign = transform.slope(inside).sign()
                ends = [
                    torch.where(end.isfinite(), transform.forward(end.expand_as(inside)), side * self._sign * torch.inf)
                    for side, end in zip((-1, 1), self._floor, strict=True)
                ]
                self._range = (torch.minimum(*ends), torch.maximum(*ends))

    def held(self, y: Tensor) -> Tensor:
        """X, kept far enough from the bounds for f/g to be accurate. Y itself is never clamped."""
        return torch.clamp(self._inverse(y), *self._held)

    def hold(self, x: Tensor) -> Tensor:
        return torch.clamp(x, *self._held)

    def clipped(self, y: Tensor) -> Tensor:
        """X, as close to the truth as the user's f and g can take it."""
        return self.clip(self._inverse(y))

    def clip(self, x: Tensor) -> Tensor:
        return torch.clamp(x, *self._floor)

    def gaps(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The distances to the lower and upper bound."""
        if self._box is not None:
            return self._box.gaps(y)
        return self._gaps_of(self._inverse(y))

    def from_gaps(self, below: Tensor, above: Tensor) -> Tensor:
        if self._box is not None:
            # Small enough to change nothing, large enough for the 1/gap in the gradient.
            least = torch.finfo(below.dtype).tiny ** 0.75
            return self._box.from_gaps(below + least, above + least)
        x = torch.where(below <= above, self.lower + below, self.upper - above)
        return self.transform.forward(self.clip(torch.where(x.isfinite(), x, 0.0)))

    def on_bound(self, y: Tensor) -> Tensor:
        return y.abs() >= _ON_BOUND_FROM

    def bound_state(self, at_lower: Tensor, like: Tensor) -> Tensor:
        state = torch.full_like(like, ON_BOUND) * self._sign
        return torch.where(at_lower, -state, state)

    def encode(self, x: Tensor, leaves: Tensor) -> Tensor:
        """Y for a start x. `leaves` marks the bounds that the drift leaves at once, which keep their gradient."""
        if self._box is not None and all_finite(y := self.transform.forward(x)):
            return y
        at_lower = x == self.lower
        touches = at_lower | (x == self.upper)
        y = self.transform.forward(torch.where(touches, self.hold(x), x))
        edge = torch.where(
            torch.where(at_lower, leaves[0], leaves[1]),
            self.from_gaps(*self._gaps_of(x)),
            self.bound_state(at_lower, x),
        )
        return torch.where(touches, edge, y)

    def decode(self, y: Tensor) -> Tensor:
        """X for output: rounded inward, unless the path is exactly on a bound."""
        x = self._inverse(y)
        with torch.no_grad():
            tiny = torch.finfo(y.dtype).tiny
            # `tiny` rather than a denormal, which some devices flush to zero.
            first = torch.maximum(torch.nextafter(self.lower, self.upper), self.lower + tiny)
            last = torch.minimum(torch.nextafter(self.upper, self.lower), self.upper - tiny)
            bound = torch.where(y * self._sign < 0, self.lower, self.upper)
            rounded = torch.where(self.on_bound(y) & (bound.abs() < torch.inf), bound, torch.clamp(x, first, last))
        # Rounding leaves the gradient alone, and an overflow becomes NaN instead of the largest float.
        return rounded + (x - x.detach())

    def _inverse(self, y: Tensor) -> Tensor:
        return self.transform.inverse(y if self._range is None else torch.clamp(y, *self._range))

    def _gaps_of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Not clamp(min=0): whether that passes a gradient at exactly 0 depends on the version of torch.
        below, above = (torch.where(gap < 0, 0.0, gap).clamp(max=FAR) for gap in (x - self.lower, self.upper - x))
        return below, above
