"""The same loop with several steps fused by `torch.compile`."""

from __future__ import annotations

import itertools
import threading
import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .._plan import Plan
from .._stepping.dynamics import Step
from .._stepping.stepper import Stepper
from .._threefry import normal_pairs
from .loop import Loop
from .noise import Increments, Noise

# Compiled functions by everything that would make torch compile again; None marks one that failed.
_KERNELS: dict[Hashable, Callable | None] = {}
_NAMES = itertools.count()
_LOCK = threading.Lock()
# Tensor operations to a kernel. Compile time grows with it, and the overhead of a call shrinks.
_BUDGET = 512


class CompiledLoop(Loop):
    block_size = 2**19

    def __init__(self, plan: Plan, noise: Noise, time_dtype: torch.dtype, state: Tensor, adaptive: bool) -> None:
        super().__init__(plan.stepper, noise, time_dtype)
        survey = plan.survey
        self._trains = state.requires_grad or survey.f.facts.trainable or survey.g.facts.trainable
        budget = _BUDGET // (3 if self._trains and torch.is_grad_enabled() else 1)
        self.chunk = 1 if adaptive else min(1 << max(budget // plan.cost, 1).bit_length() - 1, _most(state))
        self._key = (
            type(survey.model.sde),
            survey.f.trace.operations,
            survey.g.trace.operations,
            plan.description,
            plan.cost,
            self.chunk,
            (state.shape, state.dtype, state.device, time_dtype),
        )
        self._normals = self._compiled_normals

    def _run(
        self, state: Tensor, t: Tensor, h: Tensor, dw: Increments, area: Increments | None, keep: set[int]
    ) -> tuple[list[Tensor], Tensor]:
        kernel = _kernel(self._key, _steps)
        if kernel is None:
            return super()._run(state, t, h, dw, area, keep)
        try:
            return self._run_kernel(kernel, state, t, h, dw, area, keep)
        except Exception as error:
            # If the model itself is at fault, this raises its own error.
            result = super()._run(state, t, h, dw, area, keep)
            self._give_up(error)
            return result

    def _run_kernel(
        self,
        kernel: Callable,
        state: Tensor,
        t: Tensor,
        h: Tensor,
        dw: Increments,
        area: Increments | None,
        keep: set[int],
    ) -> tuple[list[Tensor], Tensor]:
        # The first call must look like the later ones, or it would be compiled apart.
        state = state.reshape(-1).view(state.shape)
        if self._trains and torch.is_grad_enabled() and not state.requires_grad:
            state = state.detach().requires_grad_()
        columns = [self._chunks(values) for values in (t, h, dw)]
        areas = [None] * len(columns[0]) if area is None else self._chunks(area)
        kept = []
        # A backward pass that reuses its buffers cannot run twice, which the adjoint and retain_graph need.
        with torch._functorch.config.patch(donated_buffer=False):  # type: ignore[attr-defined]
            for first, chunk in zip(range(0, len(t), self.chunk), zip(*columns, areas, strict=True), strict=True):
                states = kernel(self.stepper, state, *chunk)
                count = min(self.chunk, len(t) - first)
                kept += [states[index] for index in range(count) if first + index in keep]
                state = states[count - 1]
        return kept, state

    def _chunks(self, values: Increments) -> tuple[Tensor, ...]:
        """Split into chunks. The last is filled up with repeats of the last step, whose results go unused."""
        values = values if isinstance(values, Tensor) else torch.stack(list(values))
        if spare := -len(values) % self.chunk:
            values = torch.cat([values, values[-1:].expand(spare, *values.shape[1:])])
        return values.reshape(-1).view(-1, self.chunk, *values.shape[1:]).unbind()

    def _compiled_normals(self, *arguments: Tensor) -> Tensor:
        key0, _, _, columns, scale = arguments
        # torch specialises on sizes of 0 and 1, and so little work is not worth a kernel.
        if _KERNELS.get(self._key, _steps) is not None and len(key0) > 1 and len(columns) > 1:
            kernel = _kernel((scale.dtype, scale.device), normal_pairs)
            try:
                if kernel is not None:
                    with torch.no_grad():
                        for tensor in arguments:
                            torch._dynamo.mark_dynamic(tensor, 0)
                        return kernel(*arguments)
            except Exception as error:
                self._give_up(error)
        return normal_pairs(*arguments)

    def _give_up(self, error: Exception) -> None:
        _KERNELS[self._key] = None
        reason = " ".join(str(error).strip().splitlines()[:2])
        warnings.warn(f"torch.compile failed, so this model runs eagerly ({reason})", RuntimeWarning, stacklevel=2)


def _most(state: Tensor) -> int:
    """Fused steps form one dependency chain, which only pays while a call's overhead matters."""
    return 32 if state.numel() < 2**13 else 4


def _steps(stepper: Stepper, state: Tensor, t: Tensor, h: Tensor, dw: Tensor, area: Tensor | None) -> Tensor:
    states = []
    for index in range(len(t)):
        state = stepper(Step(t[index], h[index], dw[index], None if area is None else area[index]), state)
        states.append(state)
    return torch.stack(states)


def _kernel(key: Hashable, function: Any) -> Callable | None:
    with _LOCK:
        if key not in _KERNELS:
            # torch counts recompilations per code object and stops at a few, so each model gets its own copy.
            name = f"{function.__name__}_{next(_NAMES)}"
            copy = types.FunctionType(function.__code__.replace(co_name=name), function.__globals__, name)
            _KERNELS[key] = torch.compile(copy, fullgraph=True)
        return _KERNELS[key]
