"""The domain of each channel: where it lies, that y0 is in it, and how it moves with g's parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._tensors import host
from .probing import Probe, magnitude
from .zeros import nearest_zeros, quadratic_zeros

ASK = 'Pass options={"domain": (lower, upper)}.'


def infer_domain(f: Probe, g: Probe, y0: Tensor, times: list[float], diagonal: bool) -> tuple[Tensor, Tensor]:
    """The interval around y0 between the zeros of g, per channel, and per path if the zeros differ by path."""
    bounds = np.array([-np.inf, np.inf])[:, None, None] * np.ones((1, 1, y0.shape[1]))
    if g.facts.degree:
        # A g such as t·x(1 − x) shows no zeros at first, so later times fill in the channels still open.
        for time in times if g.facts.timed else times[:1]:
            anchor, noisy = _anchor(f, g, y0, time, diagonal)
            found = _search(g, time, anchor, noisy, y0.dtype, diagonal)
            bounds = np.where(np.isinf(bounds).all(axis=0), found, bounds)
            if noisy.all():
                break
    if len(bounds[0]) > 1:
        # Paths whose noise is switched off take the bounds that all the others agree on.
        lowest, highest = bounds[0].max(axis=0), bounds[1].min(axis=0)
        agreed = np.stack([lowest, highest])[:, None]
        if ((bounds == agreed).all(axis=0) | np.isinf(bounds).all(axis=0)).all():
            bounds = agreed
        elif ((bounds[0] >= highest) & (bounds[0][..., None, :] == highest).any(axis=1)).any():
            channel = int((bounds[0] == highest).any(axis=0).argmax())
            raise ValueError(_ambiguous(channel, highest[channel]))
    lower, upper = torch.as_tensor(bounds, dtype=y0.dtype, device=y0.device)
    outside = (y0 < lower) | (y0 > upper)
    if bool(outside.any()):
        row, channel = outside.nonzero()[0].tolist()
        crossed = torch.where(y0 < lower, lower, upper)[row, channel]
        raise ValueError(_ambiguous(channel, float(crossed)))
    return lower, upper


def check_inside(y0: Tensor, lower: Tensor, upper: Tensor) -> None:
    outside = (y0 < lower) | (y0 > upper)
    if bool(outside.any()):
        row, channel = outside.nonzero()[0].tolist()
        low, high = (float(bound.detach().expand_as(y0)[row, channel]) for bound in (lower, upper))
        raise ValueError(
            f"y0[{row}, {channel}] = {y0[row, channel]:.8g} lies outside the domain ({low:g}, {high:g}). "
            'Rescale y0 or pass options={"domain": ...}.'
        )


def follow_zero(size: Callable[[Tensor], Tensor], bound: Tensor, base: Tensor, step: Tensor, power: Tensor) -> Tensor:
    """`bound` unchanged in value, with the gradient of the zero of g that lies on it.

    G = |g|^(1/power) has a simple zero there, so the implicit function theorem gives −∂G/∂θ / ∂G/∂x. G is
    extrapolated from one and two `step`s inside, because g itself has no finite, non-zero slope on a square-root or
    double zero. `step` is 0 where there is no zero to follow.
    """
    live = step != 0
    # Each pass makes one more order of derivative exact.
    for _ in range(2):
        shift = torch.zeros_like(base, requires_grad=True)
        sizes = [size(torch.where(live, bound + shift + k * step, base)) for k in (1, 2)]
        usable = live & (sizes[0] > 0) & (sizes[1] > 0)
        near, far = (torch.where(usable, value, 1.0) ** (1 / power) for value in sizes)
        residual = 2 * near - far
        if not residual.requires_grad:
            break
        (slope,) = torch.autograd.grad(residual.sum(), shift, retain_graph=True, materialize_grads=True)
        usable = usable & (slope != 0)
        bound = bound - torch.where(usable, residual - residual.detach(), 0.0) / torch.where(usable, slope, 1.0)
    return bound


def _ambiguous(channel: int, zero: float) -> str:
    return (
        f"The domain of channel {channel} is ambiguous: y0 has values on both sides of a zero of g at {zero:g}. {ASK}"
    )


def _anchor(f: Probe, g: Probe, y0: Tensor, time: float, diagonal: bool) -> tuple[np.ndarray, np.ndarray]:
    """A point to search from, and whether there is noise at it. A start on a zero of g moves as its drift would."""
    start = g.trace.value if time == g.traced_at else g.at(time, y0.detach())
    if g.shared and diagonal:
        # Start from the noisiest row, which is the furthest from any zero. A NaN counts as the largest.
        largest, best = start.abs().max(dim=0, keepdim=True)
        if (host(largest) > 0).all():
            return host(y0.gather(0, best)), np.ones(best.shape, dtype=bool)
    x, size = host(y0), magnitude(host(start), diagonal)
    if np.isnan(size).any():
        row, channel = np.argwhere(np.isnan(size))[0]
        raise ValueError(
            f"g returned NaN at t = {time:g} in channel {channel}, at y0[{row}, {channel}] = {x[row, channel]:g}. "
            "Start inside the domain on which g is defined."
        )
    quiet = size == 0
    if g.shared:
        quiet &= quiet.all(axis=0)
    if quiet.any():
        push = np.sign(np.nan_to_num(host(f.at(time, y0.detach()))))
        push = np.where(push == 0, np.where(x > 0, -1, 1), push)
        x = np.where(quiet, x + push * np.where(x == 0, 2.0**-20, 2.0**-14 * np.abs(x)), x)
        moved = torch.as_tensor(x, dtype=y0.dtype, device=y0.device)
        x, size = host(moved), np.nan_to_num(magnitude(host(g.at(time, moved)), diagonal))
    if g.shared:
        best = size.argmax(axis=0)[None]
        x, size = np.take_along_axis(x, best, axis=0), np.take_along_axis(size, best, axis=0)
    return x, size > 0


def _search(
    g: Probe, time: float, anchor: np.ndarray, noisy: np.ndarray, dtype: torch.dtype, diagonal: bool
) -> np.ndarray:
    precision = np.float32 if dtype == torch.float32 else np.float64
    if diagonal and g.facts.degree == 2 and not g.facts.mixed:
        zeros = quadratic_zeros(lambda points: g.along(time, points, anchor), anchor, precision)
        if zeros is not None:
            return zeros
    reference = np.sign(g.along(time, anchor[None], anchor))

    def signed_size(points: np.ndarray) -> np.ndarray:
        try:
            values = g.along(time, np.where(noisy, points, anchor), anchor) * reference
        except Exception as error:
            raise ValueError(f"g raised {error!r} during the search for its zeros. {ASK}") from error
        if not diagonal:
            values = np.copysign(magnitude(values, diagonal), values.sum(axis=-1))
        return np.where(noisy, values, 1.0)

    return nearest_zeros(signed_size, anchor, precision)
