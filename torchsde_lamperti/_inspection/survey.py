"""Everything that a solve needs to know about its model."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from .._model import Model
from .._options import Options, parse_domain
from .._stepping.chart import Chart
from .._tensors import all_finite, host
from ..transforms import LampertiTransform, box_transform, is_closed_form
from .boundaries import INWARD, Boundaries, classify
from .conservation import may_conserve
from .domain import check_inside, follow_zero, infer_domain
from .noise_shape import check_fit, commutes, is_additive
from .probing import Probe, leaving_no_trace, scatter


@dataclasses.dataclass
class Survey:
    model: Model
    f: Probe
    g: Probe
    chart: Chart
    boundaries: Boundaries
    declared: bool  # the user gave the domain
    additive: bool  # σ = g/J is proved not to depend on the state
    noise_scale: Tensor | None  # σ, if it does not depend on t either
    commutes: bool
    linked: bool  # f and g may conserve a linear quantity that involves a bounded channel
    noise_size: int
    t0: Tensor
    inside: Tensor  # an arbitrary state well inside the domain

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = torch.bool if array.dtype == bool else self.inside.dtype
        return torch.tensor(array, dtype=dtype, device=self.inside.device)


def survey(model: Model, y0: Tensor, t0: Tensor, span: tuple[float, float], options: Options) -> Survey:
    """Inspect the model over the time `span`, leaving it and the random state as they were."""
    y0 = y0.detach()
    transform, bounds = _declared(model, options, y0)
    # Not the end itself: a context looked up by time may have no entry there.
    times = [span[0], span[0] + 0.73 * (span[1] - span[0])]
    probes: list[Probe] = []
    with leaving_no_trace(model.sde, y0.device, lambda: len(probes) < 2 or any(p.trace.random for p in probes)):
        probes.extend(Probe(function, t0, y0) for function in (model.f, model.g))
        f, g = probes
        noise_size = _check_coefficients(model, f, g, y0)
        if bounds is None:
            # Towards zero, which stays inside every usual domain.
            nearby = (torch.where(y0 == 0, r, y0 * (1 - r)) for r in (scatter(y0, k) / 1024 for k in (0, 1)))
            g.sample_coupling(times, nearby)
        lower, upper = bounds or infer_domain(f, g, y0, times, model.diagonal)

        while True:
            ends = (lower.detach(), upper.detach())
            inside, other = (_interior(*ends, y0, scatter(y0, seed)) for seed in (0, 1))
            for probe in probes:
                probe.sample_coupling(times, (inside, other))
                probe.trace_bounds(ends, inside)
            if transform is not None:
                check_fit(transform, g, times[0], inside, other, model.diagonal)
            rows = slice(1 if f.shared and g.shared and len(lower) == 1 else None)
            limits, first = host(torch.stack(ends)), host(y0[rows])
            samples = [(times[0], np.where((first == limits).any(axis=0), host(inside[rows]), first))]
            if not (f.facts.settled and g.facts.settled):
                # The power with which g vanishes cannot be read during the solve, so a g that changes is read often.
                shares = (0.73, 0.19, 0.47, 0.97) if g.facts.timed else (0.73,)
                samples += [(span[0] + share * (span[1] - span[0]), host(other[rows])) for share in shares]
            boundaries = classify(f, g, limits, samples, y0.dtype, model.ito, model.diagonal)
            if bounds is not None or not boundaries.leak.any():
                break
            # A zero of g that depends on the other channels is no bound.
            false = torch.as_tensor(boundaries.leak.any(axis=1, keepdims=True), device=y0.device)
            lower, upper = torch.where(false[0], -torch.inf, lower), torch.where(false[1], torch.inf, upper)

        moves = g.on_bounds.trainable and torch.is_grad_enabled()
        if moves:
            lower, upper = _follow_zeros(model, g, t0, (lower, upper), inside, boundaries)
        # A user's Φ has a finite range wherever σ would be unbounded in ours, and a step could leave that range.
        if transform is None or is_closed_form(transform) or boundaries.steep_noise.any():
            transform = box_transform(lower, upper)
        held, floor = torch.as_tensor(np.stack([boundaries.held, boundaries.floor]), dtype=y0.dtype, device=y0.device)
        chart = Chart(transform, lower, upper, held, floor, inside)

        additive = is_additive(g, chart, boundaries.finite, times[0], inside, other, model.diagonal, moves)
        noise_scale = None
        if additive and not g.facts.timed:
            centre = _interior(lower, upper, y0, torch.full_like(y0, 0.5))
            slope = transform.slope(centre)
            noise_scale = model.g(t0, centre) / (slope if model.diagonal else slope.unsqueeze(-1))
            noise_scale = noise_scale[:1] if g.proved_shared and len(lower) == 1 else noise_scale
        commuting = additive or commutes(g, times, inside, other, model.diagonal, noise_size)
        linked = may_conserve(model, f, g, chart, times, y0, inside, additive)
    declared = bounds is not None
    return Survey(
        model, f, g, chart, boundaries, declared, additive, noise_scale, commuting, linked, noise_size, t0, inside
    )


def _declared(
    model: Model, options: Options, y0: Tensor
) -> tuple[LampertiTransform | None, tuple[Tensor, Tensor] | None]:
    """The transform and bounds that the user gave. An option overrides an attribute of the model."""
    transform, domain = options.transform, options.domain
    if transform is None:
        attribute = getattr(model.sde, "transform", None)
        transform = attribute if isinstance(attribute, LampertiTransform) else None
    if transform is None and domain is None:
        domain = getattr(model.sde, "domain", None)
    bounds = None if domain is None else parse_domain(domain, y0)
    if transform is not None:
        own = parse_domain(getattr(transform, "domain", None), y0)
        if bounds is not None and not all(bool((a == b).all()) for a, b in zip(own, bounds, strict=True)):
            raise ValueError(f"The domain {domain} is not that of {transform}, {transform.domain}. Pass only one.")
        bounds = own
    if bounds is not None:
        check_inside(y0, *bounds)
    return transform, bounds


def _check_coefficients(model: Model, f: Probe, g: Probe, y0: Tensor) -> int:
    drift, diffusion = f.trace.value.shape, g.trace.value.shape
    if drift != y0.shape:
        raise ValueError(f"The drift has shape {tuple(drift)}. It must have the shape of y0, {tuple(y0.shape)}.")
    columns = () if model.diagonal else (1 if model.sde.noise_type == "scalar" else diffusion[-1],)
    if diffusion != (*y0.shape, *columns):
        raise ValueError(
            f"The diffusion has shape {tuple(diffusion)}. For {model.sde.noise_type} noise it must have the shape "
            f"{(*y0.shape, *columns)}."
        )
    if g.trace.random:
        raise ValueError("g draws random numbers (dropout, perhaps), so it has no transform. Put it in eval() mode.")
    return diffusion[-1]


def _interior(lower: Tensor, upper: Tensor, y0: Tensor, share: Tensor) -> Tensor:
    """A point of the domain for each `share` in (0, 1), with 0.5 in the middle of an interval."""
    if all_finite(width := upper - lower):
        return torch.addcmul(lower, width, share)
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    low, high = torch.where(has_lower, lower, 0.0), torch.where(has_upper, upper, 0.0)
    reach = 2 * share * (low + high).detach().abs().clamp(min=1)
    one_sided = torch.where(has_lower, low + reach, torch.where(has_upper, high - reach, y0 + (share - 0.5)))
    return torch.where(has_lower & has_upper, low + (high - low) * share, one_sided)


def _follow_zeros(
    model: Model, g: Probe, t0: Tensor, bounds: tuple[Tensor, Tensor], inside: Tensor, boundaries: Boundaries
) -> tuple[Tensor, Tensor]:
    rows = slice(1 if g.proved_shared and len(bounds[0]) == 1 else None)

    def size(x: Tensor) -> Tensor:
        value = model.g(t0, x.expand_as(inside).contiguous())[rows]
        return value.abs() if model.diagonal else torch.linalg.vector_norm(value, dim=-1)

    zeros = boundaries.finite & (boundaries.leak == 0)
    steps, powers = torch.as_tensor(
        np.stack([zeros * boundaries.held * INWARD, np.where(zeros, boundaries.noise_power, 1)]),
        dtype=inside.dtype,
        device=inside.device,
    )[:, :, rows]
    lower, upper = (follow_zero(size, bounds[side], inside[rows], steps[side], powers[side]) for side in (0, 1))
    return torch.broadcast_tensors(lower, upper)
