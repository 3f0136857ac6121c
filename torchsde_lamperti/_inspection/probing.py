"""Evaluating a coefficient at many states, always with the batch size that the model expects."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._tensors import host
from .tracing import Facts, trace
from .unknowns import is_fixed_on


class Probe:
    """A coefficient, what is proved about it, and what sampling suggests."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> None:
        self.function, self._t, self._x = function, t, x
        self.trace = trace(function, t, x)
        self.facts, self.traced_at = self.trace.facts, float(t)
        self.couples_paths = self.couples_channels = self._rows_differ = False
        self.on_bounds = self.facts

    def sample_coupling(self, times: list[float], states: Iterable[Tensor]) -> None:
        """Move some entries from one of two states to the other, and see whether the rest of the result follows."""
        if not self.facts.mixed:
            return
        x, other = states
        batch, channels = self._x.shape
        index = torch.arange(channels, device=other.device)
        # Any two channels differ in some bit of their index.
        groups = [(index >> bit) % 2 == side for bit in range((channels - 1).bit_length()) for side in (0, 1)]
        odd_rows = torch.arange(batch, device=other.device)[:, None] % 2 == 1
        for time in times if self.facts.timed else times[:1]:
            before = self.at(time, x)
            if self.shared:
                copies = self.at(time, x[:1].repeat(batch, 1))
                self._rows_differ = not torch.allclose(copies, copies[:1], rtol=1e-5, atol=0, equal_nan=True)
            self.couples_paths = self.couples_paths or self._follows(time, before, odd_rows, x, other)
            self.couples_channels = self.couples_channels or any(
                self._follows(time, before, group, x, other) for group in groups
            )

    def trace_bounds(self, ends: Iterable[Tensor], inside: Tensor) -> None:
        """Sharpen `on_bounds`, the facts about each channel's value with that channel on one of these bounds."""
        if self.facts.settled and not (self.facts.trainable and torch.is_grad_enabled()):
            return
        self.on_bounds, ends = Facts(), [end for end in ends if end.isfinite().any()]
        for end in ends:
            x = torch.where(end.isfinite(), end, inside)
            self.on_bounds |= trace(self.function, self._t, x, at_zero=True).facts
            if self.on_bounds.trainable and not self.on_bounds.settled:
                break  # nothing is left to prove
        tape = self.trace.tape if self.shared and not self.on_bounds.settled else None
        if tape is not None and all(is_fixed_on(tape, end) for end in ends):
            self.on_bounds = Facts(self.on_bounds.degree, trainable=self.facts.trainable)

    @property
    def coupled(self) -> bool:
        return self.couples_channels or self.couples_paths

    @property
    def shared(self) -> bool:
        """Whether all rows apply the same function, so that each row can probe a different state."""
        return not (self.trace.per_path or self.couples_paths or self._rows_differ)

    @property
    def proved_shared(self) -> bool:
        """Whether one row may also stand for all in a gradient, which sampling cannot show."""
        return not (self.trace.per_path or self.facts.mixed)

    def at(self, time: float, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.function(self._t.new_full((), time), x)

    def along(self, time: float, points: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Each channel's value with that channel at `points` and the others at `base`.

        `points` has shape (n, rows, channels). `rows` is the batch size, or 1 for a shared coefficient.
        """
        # With many channels at once, the values on the bounds are only right if they are settled.
        if not self.couples_channels or (self.on_bounds.settled and points.shape[-1] > 16):
            return self._evaluate(time, points)
        channels = np.arange(points.shape[-1])
        # Several channels to a call, but few enough to keep the memory linear in their number.
        group = max(1, self._x.numel() // points.size)
        values = []
        for first in range(0, len(channels), group):
            chosen = channels[first : first + group]
            results = self._evaluate(time, np.where(chosen[:, None, None, None] == channels, points, base))
            values += [result[:, :, channel] for result, channel in zip(results, chosen, strict=True)]
        return np.stack(values, axis=2)

    def _evaluate(self, time: float, states: np.ndarray) -> np.ndarray:
        batch, channels = self._x.shape
        flat = torch.as_tensor(states.reshape(-1, channels), dtype=self._x.dtype, device=self._x.device)
        padded = torch.cat([flat, flat[-1:].expand(-flat.shape[0] % batch, -1)])
        calls = [padded] if flat.shape[0] <= batch else padded.split(batch)
        results = [self.at(time, x) for x in calls]
        values = host((results[0] if len(results) == 1 else torch.cat(results))[: flat.shape[0]])
        return values.reshape(states.shape + values.shape[2:])

    def _follows(self, time: float, before: Tensor, moved: Tensor, x: Tensor, other: Tensor) -> bool:
        after = self.at(time, torch.where(moved, other, x))
        still = ~moved.expand_as(other)
        return not torch.equal(before[still].nan_to_num(), after[still].nan_to_num())


def magnitude(g: np.ndarray, diagonal: bool) -> np.ndarray:
    """The size of each channel's noise."""
    return np.abs(g) if diagonal else np.hypot.reduce(np.abs(g), axis=-1)


def scatter(like: Tensor, seed: int) -> Tensor:
    """Fixed, irregular numbers in (0, 1) from a Weyl sequence; the random generators are not ours to use."""
    period = min(like.numel(), 1021)
    values = 0.05 + 0.9 * ((0.37 + np.arange(1, period + 1) * 0.6180339887498949 * (seed + 1)) % 1)
    tile = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    return tile.expand(-(-like.numel() // period), -1).flatten()[: like.numel()].view(like.shape)


@contextlib.contextmanager
def leaving_no_trace(sde: Any, device: torch.device, drew: Callable[[], bool]) -> Iterator[None]:
    """For calls of the model that are not part of the solve."""
    with restoring_buffers(sde), _restoring_random_state(device, drew), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def restoring_buffers(sde: Any) -> Iterator[None]:
    """Undo what probing does to a module's buffers, such as the running statistics of batch normalisation."""
    buffers = list(sde.buffers()) if isinstance(sde, torch.nn.Module) else []
    saved = [buffer.detach().clone() for buffer in buffers]
    try:
        yield
    finally:
        for buffer, value in zip(buffers, saved, strict=True):
            if buffer.layout == torch.strided and not torch.equal(buffer, value):
                buffer.data.copy_(value)


@contextlib.contextmanager
def _restoring_random_state(device: torch.device, drew: Callable[[], bool]) -> Iterator[None]:
    """Rewind the generator if `drew()`. Rewinding always would repeat the numbers that another thread took."""
    generator: Any = torch if device.type == "cpu" else torch.get_device_module(device)
    where = () if device.type == "cpu" else (device,)
    state = generator.get_rng_state(*where)
    try:
        yield
    finally:
        if drew():
            generator.set_rng_state(state, *where)
