"""Small helpers for devices and dtypes."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


def host(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).astype(np.float64)


def all_finite(tensor: Tensor) -> bool:
    # The extremes are NaN if any entry is, and need no copy of a large tensor.
    return all(math.isfinite(extreme.item()) for extreme in tensor.detach().aminmax())


def time_dtype(ts: Any, y0: Tensor) -> torch.dtype:
    """The dtype in which f and g receive t."""
    return torch.promote_types(ts.dtype, y0.dtype) if isinstance(ts, Tensor) else y0.dtype


def full_precision(device: torch.device) -> contextlib.AbstractContextManager:
    """Autocast is off during a solve: reduced precision in f and g would wreck the cancellations near a bound."""
    enabled = torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else contextlib.nullcontext()
