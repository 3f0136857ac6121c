"""The loop over a planned grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .._stepping.dynamics import Step
from .._stepping.stepper import Stepper
from .._threefry import normal_pairs
from ..brownian import Normals
from .grid import Grid
from .noise import Increments, Noise


class Loop:
    """Runs steps eagerly, in blocks that share one draw of the noise."""

    chunk = 1  # blocks are a multiple of this many steps
    block_size = 2**17  # and hold about this many numbers

    def __init__(self, stepper: Stepper, noise: Noise, time_dtype: torch.dtype) -> None:
        self.stepper, self._noise, self._time_dtype = stepper, noise, time_dtype
        self._normals: Normals = normal_pairs

    def solve(
        self, grid: Grid, state: Tensor, start: int, stop: int, progress: Callable[[float], None] | None = None
    ) -> tuple[list[Tensor], Tensor]:
        """Steps `start` to `stop` − 1: the outputs among them, stacked block by block, and the last state."""
        outputs = []
        for first, last in self.blocks(start, stop, state):
            kept, state = self.advance(first, grid.times(first, last), state, grid.outputs_in(first, last))
            if kept:
                outputs.append(self.stepper.decode(torch.stack(kept)))
            if progress is not None:
                progress(last)
        return outputs, state

    def blocks(self, start: int, stop: int, state: Tensor) -> Iterator[tuple[int, int]]:
        pair = 2 * self.chunk  # an even count wastes none of the generator's pairs
        size = max(1, min(self.block_size // state.numel(), 256 * self.chunk) // pair) * pair
        for first in range(start, stop, size):
            yield first, min(first + size, stop)

    def advance(self, first: int, times: np.ndarray, state: Tensor, keep: Sequence[int]) -> tuple[list[Tensor], Tensor]:
        """Step through `times`. Returns the states after the steps in `keep`, and the last one."""
        # Releasing the last block only once the next exists stops malloc from returning its pages in between.
        inputs = self._inputs = self.inputs(first, times, state)
        return self._run(state, *inputs, set(keep))

    def inputs(
        self, first: int, times: np.ndarray, like: Tensor
    ) -> tuple[Tensor, Tensor, Increments, Increments | None]:
        t = torch.as_tensor(times[:-1], dtype=self._time_dtype, device=like.device)
        h = torch.as_tensor(np.diff(times), dtype=like.dtype, device=like.device)
        return t, h, *self._noise.draw(first, times, self._normals)

    def _run(
        self, state: Tensor, t: Tensor, h: Tensor, dw: Increments, area: Increments | None, keep: set[int]
    ) -> tuple[list[Tensor], Tensor]:
        kept = []
        for index, step in enumerate(zip(t, h, dw, [None] * len(t) if area is None else area, strict=True)):
            state = self.stepper(Step(*step), state)
            if index in keep:
                kept.append(state)
        return kept, state
