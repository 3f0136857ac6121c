"""SIS in the fastest other tools that run on a CPU. Each function returns a callable that solves once."""

import math

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np


def _jitted(solve):
    compiled, seeds = jax.jit(solve), iter(range(10**6))
    return lambda: compiled(jax.random.key(next(seeds))).block_until_ready()


def _diffeqsolve(drift, diffusion, solver, y0, steps, brownian):
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: drift(y)),
        diffrax.ControlTerm(lambda t, y, _: lineax.DiagonalLinearOperator(diffusion(y)), brownian),
    )
    return diffrax.diffeqsolve(
        terms, solver, 0.0, 1.0, 1 / steps, y0, max_steps=steps, adjoint=diffrax.ForwardMode()
    ).ys


def diffrax_euler(paths, steps, noise):
    def solve(key):
        brownian = diffrax.UnsafeBrownianPath((paths,), key)
        y0 = jnp.full(paths, 0.5, jnp.float32)
        return _diffeqsolve(lambda x: x * (1 - x), lambda x: noise * x * (1 - x), diffrax.Euler(), y0, steps, brownian)

    return _jitted(solve)


def diffrax_shark(paths, steps, noise):
    """ShARK needs additive noise, so the SDE is transformed by hand."""

    def drift(y):
        return noise**2 * jax.nn.sigmoid(y) + 1 - noise**2 / 2

    def solve(key):
        brownian = diffrax.UnsafeBrownianPath((paths,), key, levy_area=diffrax.SpaceTimeLevyArea)
        y0 = jnp.zeros(paths, jnp.float32)
        return jax.nn.sigmoid(
            _diffeqsolve(drift, lambda y: jnp.full_like(y, noise), diffrax.ShARK(), y0, steps, brownian)
        )

    return _jitted(solve)


@numba.njit(parallel=True, fastmath=True)
def _splitting(paths, steps, noise):
    h, out = np.float32(1 / steps), np.empty(paths, np.float32)
    rate, shift, scale = np.float32(noise**2 * h), np.float32((1 - noise**2 / 2) * h), np.float32(noise * math.sqrt(h))
    one = np.float32(1)
    for path in numba.prange(paths):
        y = np.float32(0)
        for _ in range(steps):
            y += rate / (one + np.exp(-y)) + shift + scale * np.float32(np.random.standard_normal())
        out[path] = one / (one + np.exp(-y))
    return out


def numba_splitting(paths, steps, noise):
    """The paper's scheme, written out by hand for this one model."""
    return lambda: _splitting(paths, steps, noise)
