"""Whether f and g may conserve a linear quantity.

Only the answer "no" needs a proof, and samples can give one: a quantity c·x is conserved only if c is orthogonal to
every value of f and of the columns of g. The samples are taken along those very directions from y0, because many
models conserve a sum only where it already has its value.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._model import Model
from .._stepping.chart import Chart
from .._tensors import host
from .probing import Probe, scatter

_ROUNDS = 6
_ROWS = 32
# A direction this weak beside the others could be rounding, or a y0 that misses its simplex by as much.
_RANK_TOLERANCE = 1e-4


def may_conserve(
    model: Model, f: Probe, g: Probe, chart: Chart, times: list[float], y0: Tensor, inside: Tensor, additive: bool
) -> bool:
    """False if no such quantity can involve a bounded channel. Every scheme keeps one that involves none."""
    if y0.shape[1] == 1:
        return False
    bounded = host(chart.lower.isfinite() | chart.upper.isfinite()).any(axis=0)
    if not bounded.any():
        return False
    suspects = np.ones_like(bounded)
    if model.diagonal or (additive and y0.shape[1] > _ROUNDS):
        # A channel with a noise of its own is in no such quantity. Nor is one whose noise is its own chart's slope.
        sizes = sum(model.magnitude(g.at(time, inside)) for time in times)
        suspects = host((sizes < torch.finfo(y0.dtype).tiny ** 0.7).any(0)) > 0
        if suspects.sum() < 2 or not (suspects & bounded).any():
            return False

    x, directions, rows = y0, [], slice(None, None, -(-len(y0) // _ROWS))
    for index in range(_ROUNDS):
        values = f.at(times[index % 2], x).unsqueeze(-1)
        noise = g.at(times[index % 2], x)
        if not model.diagonal:
            values = torch.cat([values, noise], dim=-1)
        directions.append(host(values[rows])[:, suspects])
        if _spans(np.concatenate(directions, axis=-1)):
            return False
        move = values[..., 0] + model.times(noise, scatter(noise[:, 0] if noise.dim() > 2 else noise, index) - 0.5)
        room = torch.where(move < 0, x - chart.lower.detach(), chart.upper.detach() - x)
        room = torch.where(room.isfinite(), room, x.abs() + 1)
        x = x + (0.4 * room / move.abs()).nan_to_num(torch.inf).amin(1, keepdim=True).nan_to_num(0, 0) * move
        x = torch.where(x.isfinite() & (x.abs() < 1e30), x, y0)
    return True


def _spans(vectors: np.ndarray) -> bool:
    """Whether, for every row, the vectors in the columns of its matrix span all the channels."""
    # One channel that never moves, such as an absent species, is kept by any scheme.
    still = ~vectors.any(axis=2, keepdims=True)
    vectors = np.concatenate([vectors, still], axis=2)
    if vectors.shape[2] < vectors.shape[1] or not np.isfinite(vectors).all():
        return False
    # The units of a channel do not matter.
    vectors = vectors / np.maximum(np.abs(vectors).max(axis=2, keepdims=True), 1e-300)
    return bool((np.linalg.svd(vectors, compute_uv=False)[:, -1] > _RANK_TOLERANCE).all())
