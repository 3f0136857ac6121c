"""Proving that a channel's coefficient on its bound does not depend on time or on the other channels.

The operations of a traced call are replayed with NaN for all that is unknown. NaN spreads to whatever depends on it,
except through a product with zero, so an entry that comes out as a number is that number always. This sees through
the usual spelling of a coupled model, `stack([x * (1 - y), ...])`, which `tracing` can only call mixed.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .tracing import FILLS, LINEAR, Call, Tape, describe, storage, tensors_in

# These give NaN exactly where an operand that they use is NaN.
_FAITHFUL = LINEAR | {
    "reciprocal", "sqrt", "abs", "clamp", "clamp_min", "clamp_max", "exp", "expm1", "log", "log1p", "sin", "cos",
    "tanh", "sigmoid", "relu", "flip", "roll", "detach", "mul", "div",
}  # fmt: skip
_MOST_REPLAYS = 8


def is_fixed_on(tape: Tape, bound: Tensor) -> bool:
    """Whether that holds at every finite entry of `bound`, for a function that treats all rows alike."""
    batch, channels = tape.x.shape
    if channels > _MOST_REPLAYS * batch:
        return False
    rows, columns = (torch.arange(size, device=bound.device) for size in (batch, channels))
    for first in range(0, channels, batch):
        known = ((first + rows[:, None]) % channels == columns) & bound.isfinite()
        try:
            with torch.no_grad():
                value = _Replay(tape, torch.where(known, bound, torch.nan)).run()
        except (RuntimeError, IndexError):
            return False  # an operation that refuses NaN, or that we do not dare to repeat
        if bool(value[known].isnan().any()):
            return False
    return True


class _Replay:
    def __init__(self, tape: Tape, x: Tensor) -> None:
        self._tape = tape
        self._values = {id(tape.t): torch.full_like(tape.t, torch.nan), id(tape.x): x}
        self._masks: set[int] = set()  # results that are unknown as a whole, since masks and indices cannot hold a NaN
        self._scratch: set[int] = set()  # storages that the replay made, and so may write to

    def run(self) -> Tensor:
        for call in self._tape.calls:
            self._values.update(zip(map(id, tensors_in(call.result)), self._repeat(call), strict=True))
        value = self._current(self._tape.value)
        return torch.full_like(value, torch.nan) if id(value) in self._masks else value

    def _repeat(self, call: Call) -> list[Tensor]:
        operation, args, kwargs = describe(call.function), self._current(call.args), self._current(call.kwargs)
        inputs = list(tensors_in((args, tuple(kwargs.values()))))
        masked = any(id(tensor) in self._masks for tensor in inputs)
        harmless = not operation.writes or (
            operation.name == "copy" and not masked and storage(args[0]) in self._scratch
        )
        if operation.random or not harmless or "batch_norm" in operation.name:
            raise RuntimeError(f"{operation.name} has side effects")
        unknown = masked or any(bool(tensor.isnan().any()) for tensor in inputs)
        outputs = list(tensors_in(call.function(*args, **kwargs)))
        fresh = set(map(storage, outputs)) - set(map(storage, inputs))
        self._scratch |= fresh
        if operation.name in FILLS or not unknown:
            return outputs
        if not all(output.is_floating_point() for output in outputs):
            self._masks.update(map(id, outputs))
            return outputs
        positive_power = operation.name == "pow" and not isinstance(args[1], Tensor) and args[1] > 0
        if masked or not (operation.name in _FAITHFUL or positive_power):
            if not fresh:
                raise RuntimeError(f"{operation.name} is a view, which a later write could change")
            outputs = [torch.full_like(output, torch.nan) for output in outputs]
        factors = {"mul": args[:2], "div": args[:1]}.get(operation.name, [])
        for factor in factors:
            if id(factor) not in self._masks:
                outputs = [torch.where(torch.as_tensor(factor == 0, device=outputs[0].device), 0.0, outputs[0])]
        return outputs

    def _current(self, tree: Any) -> Any:
        if isinstance(tree, dict):
            return {key: self._current(item) for key, item in tree.items()}
        if isinstance(tree, (list, tuple)):
            return [self._current(item) for item in tree]
        if not isinstance(tree, Tensor):
            return tree
        if id(tree) in self._values:
            return self._values[id(tree)]
        # A weight that is zero today still has a gradient.
        return torch.where(tree == 0, torch.nan, tree) if tree.requires_grad else tree
