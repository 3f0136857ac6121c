"""A non-negative random number with a given mean and variance, as a function of one normal number."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# Andersen's switch between the branches, in ψ = variance/mean².
_SWITCH = 1.5


def unit_mean_sample(psi: Tensor, z: Tensor, skew: Tensor, atom: Tensor) -> Tensor:
    """A sample with mean 1 and variance `psi` that rises with the standard normal `z`.

    This is the quadratic-exponential step of L. Andersen, J. Comput. Finance 11 (2008). Its quadratic branch is
    Milstein's step for square-root noise; `skew`·(z² − 1) adapts that to other powers and leaves the mean exact. Its
    exponential branch has an atom at 0, which we keep where the bound absorbs (`atom`). Elsewhere a generalised
    exponential law (Gupta and Kundu, 1999) replaces it: that has the power-law density at 0 which a reflected
    process has, and a closed-form quantile.
    """
    low = psi.clamp(max=_SWITCH) / 2
    centre = (1 - low).sqrt()
    warped = (z + skew * (z * z - 1)) * (1 + 2 * skew * skew).rsqrt()
    quadratic = (centre.sqrt() + (low / (1 + centre)).sqrt() * warped).square()

    high = psi.clamp(min=_SWITCH)
    tail = torch.erfc(z.abs().clamp(max=8) * math.sqrt(0.5)) / 2
    log_tail, log_bulk = tail.log(), (-tail).log1p()
    log_below, log_above = torch.where(z < 0, log_tail, log_bulk), torch.where(z < 0, log_bulk, log_tail)
    scale = (high + 1) / 2
    exponential = scale * (-scale.log() - log_above).clamp(min=0)

    # The law (1 − e^−x)^shape has the harmonic number H(shape) as its mean. The first fit
    # gives the variance to 0.3%, the second the mean to 1e-5.
    shape = 1 / (1.1255 * high - 0.121)
    mean = shape / (1 + shape) + shape / (1.550546 + shape * (0.485737 + shape * (-0.044867 + shape * 0.009085)))
    power = log_below / shape
    # −log(1 − e^power), without cancellation at either end.
    quantile = torch.where(
        power > -0.7, -(-power.clamp(max=-1e-20).expm1()).log(), -(-power.clamp(max=-0.5).exp()).log1p()
    )
    return torch.where(psi <= _SWITCH, quadratic, torch.where(atom, exponential, quantile / mean))
