"""The same loop with several steps fused by `torch.compile`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._plan import Plan
from .._stepping.dynamics import Step
from .._stepping.stepper import Stepper
from .._threefry import normal_pairs
from .kernel import Kernel
from .loop import Loop
from .noise import Increments, Noise

# By everything that would make torch compile again. None marks a model that failed to compile.
_KERNELS: dict[Hashable, Kernel | None] = {}
# Tensor operations to a kernel. Compile time grows with it, and the overhead of the calls shrinks.
_BUDGET = 512
# Inductor's compile time is exponential in the length of an expression that reuses its terms, as Threefry does.
# Below about 32 operations, the four rounds between two key injections, the pieces no longer fuse into one loop.
_NOISE_SETTINGS = {"realize_opcount_threshold": 35}


class CompiledLoop(Loop):
    def __init__(self, plan: Plan, noise: Noise, time_dtype: torch.dtype, state: Tensor, adaptive: bool) -> None:
        super().__init__(plan.stepper, noise, time_dtype)
        f, g = plan.survey.f, plan.survey.g
        self._trains = state.requires_grad or f.facts.trainable or g.facts.trainable
        affordable = max(_BUDGET // (plan.cost * (3 if self._trains and torch.is_grad_enabled() else 1)), 1)
        # Long chunks only pay while the overhead of a call matters, and their states should fit in the cache.
        useful = 1 if adaptive else 32 if state.numel() < 2**13 else 8
        self.chunk = min(2 ** (affordable.bit_length() - 1), useful)
        self._key: Any = (
            (type(plan.survey.model.sde), f.trace.operations, g.trace.operations),
            (plan.description, plan.cost, self.chunk),
            (state.shape, state.dtype, state.device, time_dtype),
        )
        # A cheap step is one long chain of dependent instructions. In a loop of its own, rather than chained to the
        # next step, it lets a CPU overlap neighbouring paths.
        self._settings = {"max_fusion_size": 2} if state.device.type == "cpu" and plan.cost < 64 else {}
        self._bound: dict[Hashable, Callable[..., Tensor]] = {}

    def advance(self, first: int, times: np.ndarray, state: Tensor, keep: Sequence[int]) -> tuple[list[Tensor], Tensor]:
        if _KERNELS.get(self._key, True) is None:
            return super().advance(first, times, state, keep)
        try:
            return self._advance_in_chunks(first, times, state, keep)
        except Exception as error:
            # If the model itself is at fault, this raises its own error.
            result = super().advance(first, times, state, keep)
            _KERNELS[self._key] = None
            reason = " ".join(str(error).strip().splitlines()[:2])
            warnings.warn(f"torch.compile failed, so this model runs eagerly ({reason})", RuntimeWarning, stacklevel=2)
            return result

    def _advance_in_chunks(
        self, first: int, times: np.ndarray, state: Tensor, keep: Sequence[int]
    ) -> tuple[list[Tensor], Tensor]:
        # The first call must look like the later ones, in its strides and its need for a gradient.
        state = state.reshape(-1).view(state.shape)
        if self._trains and torch.is_grad_enabled() and not state.requires_grad:
            state = state.detach().requires_grad_()
        ts, hs = (self._chunks(values) for values in self._clock(times, state))
        kept, wanted, index, steps = [], list(reversed(keep)), 0, len(times) - 1
        for dws, areas in self._noise.draw(first, times, self.draw_size(state), self._normals):
            chunks = self._chunks(dws)
            for dw, area in zip(chunks, [None] * len(chunks) if areas is None else self._chunks(areas), strict=True):
                variant = ("steps", torch.is_grad_enabled(), state.requires_grad)
                states = self._call(self._key, variant, _steps, self.stepper, state, ts[index], hs[index], dw, area)
                done, index = index * self.chunk, index + 1
                while wanted and wanted[-1] < done + self.chunk:
                    kept.append(states[wanted.pop() - done])
                state = states[min(self.chunk, steps - done) - 1]
        return kept, state

    def _chunks(self, values: Increments) -> tuple[Tensor, ...]:
        """Split into chunks. The last is filled up with repeats of the last step, whose results go unused."""
        values = values.contiguous() if isinstance(values, Tensor) else torch.stack(list(values))
        if spare := -values.shape[0] % self.chunk:
            values = torch.cat([values, values[-1:].expand(spare, *values.shape[1:])])
        return values.view(-1).view(-1, self.chunk, *values.shape[1:]).unbind()

    def _normals(self, *arguments: Tensor) -> Tensor:
        *_, scale, columns = arguments
        rows = scale.shape[0]
        if (rows, columns.shape[0]) not in self._bound:
            # torch would compile anew for a size of 1, so that is made 2.
            if rows == 1:
                return self._normals(*(tensor.repeat(2) for tensor in arguments[:-1]), columns)[:2]
            if len(columns) == 1:
                return self._normals(*arguments[:-1], columns.repeat(2))[:, :1].contiguous()
            for tensor in arguments:
                torch._dynamo.mark_dynamic(tensor, 0)
        with torch.no_grad():
            return self._call((scale.dtype, scale.device), (rows, columns.shape[0]), normal_pairs, *arguments)

    def _call(self, key: Hashable, variant: Hashable, function: Callable, *arguments: Any) -> Tensor:
        """Run the kernel `key`. Within a solve, calls of one `variant` differ only in the values of their tensors."""
        if variant in self._bound:
            return self._bound[variant](*arguments)
        kernel = _KERNELS.get(key) or Kernel(function, self._settings if function is _steps else _NOISE_SETTINGS)
        _KERNELS[key] = kernel
        result, self._bound[variant] = kernel.bind(*arguments)
        return result


def _steps(stepper: Stepper, state: Tensor, t: Tensor, h: Tensor, dw: Tensor, area: Tensor | None) -> Tensor:
    states = []
    for index in range(len(t)):
        state = stepper(Step(t[index], h[index], dw[index], None if area is None else area[index]), state)
        states.append(state)
    return torch.stack(states)
