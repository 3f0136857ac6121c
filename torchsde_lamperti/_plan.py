"""Choosing the step, once per solve, from the survey of the model and the options."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._inspection.survey import Survey
from ._options import Options, parse_domain
from ._stepping.dynamics import Step, TransformedSDE
from ._stepping.layer import Layer
from ._stepping.ode import SOLVERS
from ._stepping.rates import RateSplitting
from ._stepping.shark import Shark
from ._stepping.splitting import Splitting
from ._stepping.stepper import Guard, Scheme, Stepper
from ._stepping.watch import Watch
from .transforms import is_closed_form

_UNCAPPED = 1e18


@dataclasses.dataclass
class Plan:
    survey: Survey
    stepper: Stepper
    order: float
    description: str  # of the scheme
    cost: int  # roughly the number of tensor operations in a step

    @property
    def hopeful(self) -> bool:
        """Whether the step assumes that f vanishes on the bounds, and gives NaN if it finds otherwise."""
        return isinstance(self.stepper.guard, Watch)


def make_plan(survey: Survey, options: Options, high_order: bool, adaptive: bool, cautious: bool = False) -> Plan:
    """`cautious` asks for the boundary layer even though the survey saw no need for it."""
    model = survey.model
    sde = TransformedSDE(model, survey.chart, survey.noise_scale, survey.additive)
    shark = high_order and survey.commutes
    # An Itô step with σ frozen can converge to the wrong solution if its length depends on the noise.
    frozen = model.ito and not survey.commutes and not adaptive
    # Only if the user chose no particular splitting are we free to take a better one.
    free = not shark and options.ode is None and options.mu is None and options.splitting == "drift_first"

    drift, noise = len(survey.f.trace.operations) + 12, len(survey.g.trace.operations) + 10
    noise_cost = 0 if survey.noise_scale is not None else noise if frozen or survey.additive else 7 * noise
    scheme: Scheme
    guard: Guard | None = None
    if free and (rates := _own_rates(survey)) is not None:
        scheme = _rate_splitting(survey, sde, rates, frozen)
        description, cost = "splitting by rates", drift + noise_cost
    else:
        guard = _guard(survey, sde, cautious, free)
        if isinstance(guard, Layer) and guard.watch is None and bool(guard.whole.all()):
            scheme, guard = guard.alone, None
            description, cost = "splitting in the boundary layer", 2 * (drift + noise) + 120
        elif shark:
            scheme, description, cost = Shark(sde), "ShARK", 2 * (drift + noise_cost)
        else:
            scheme, ode = _splitting(survey, sde, options, frozen)
            description = f"splitting, {options.splitting}, ode={ode}"
            cost = {"rk4": 4, "implicit": 16, "exact": 3}.get(ode, 1) * (drift + noise_cost)
    cost += {Layer: 3 * drift + 150, Watch: drift + 30}.get(type(guard), 0) + model.logqp * (2 * drift + noise)
    return Plan(survey, Stepper(sde, scheme, guard), _order(survey, high_order), description, cost)


def _own_rates(survey: Survey) -> Callable | None:
    """The model's rates, which only hold on the model's own domain and in our chart of it."""
    rates, chart = survey.model.hook("_lamperti_rates"), survey.chart
    if rates is None or not is_closed_form(chart.transform):
        return None
    lower, upper = parse_domain(survey.model.sde.domain, survey.inside)
    return rates if bool(((lower == chart.lower) & (upper == chart.upper)).all()) else None


def _rate_splitting(survey: Survey, sde: TransformedSDE, rates: Callable, frozen: bool) -> RateSplitting:
    finite, width = survey.boundaries.finite, survey.chart.upper - survey.chart.lower
    width = torch.where(width.isfinite(), width, 1.0)
    return RateSplitting(sde, rates, width, None if finite.all() else survey.tensor(finite), frozen)


def _guard(survey: Survey, sde: TransformedSDE, cautious: bool, may_replace: bool) -> Guard | None:
    """Set the caps of `sde`, and return what the kinds of boundary call for."""
    edges, tensor = survey.boundaries, survey.tensor
    watch = None
    if edges.finite.any() and not (survey.f.on_bounds.settled and survey.g.on_bounds.settled):
        noise_tolerance = None if survey.g.on_bounds.settled else tensor(4 * edges.noise_tolerance)
        watch = Watch(sde, tensor(edges.ito_inflow), tensor(edges.drift_tolerance), noise_tolerance)
    layered = cautious or edges.inflow.any() or edges.rough.any()

    steep_drift = edges.steep_drift | (edges.finite & (layered and watch is not None))
    sde.drift_cap, sde.noise_cap = (
        tensor(np.where(steep.any(axis=0), 1.0, _UNCAPPED)) if steep.any() else None
        for steep in (steep_drift, edges.steep_noise)
    )
    if not layered:
        return watch
    # With matched or additive noise the layer's step has order 1 too, and a smaller error than Euler's step in Y.
    needy = edges.inflow | edges.rough
    whole = may_replace & (needy == edges.finite).all(axis=0) & (needy if survey.additive else edges.rough).any(axis=0)
    rough, drift_pole = (tensor(values) if values.any() else None for values in (edges.rough, edges.drift_pole))
    return Layer(sde, tensor(edges.inflow), tensor(whole), rough, drift_pole, watch)


def _splitting(survey: Survey, sde: TransformedSDE, options: Options, frozen: bool) -> tuple[Splitting, str]:
    """The scheme, and the name of its drift sub-step."""
    flow, mu = (None, None) if frozen else _exact_flow(survey, sde, options)
    if options.mu is not None:
        mu = _as_mu(options.mu, survey.inside)
    ode = options.ode or ("euler" if flow is None else "exact")
    if ode == "exact" and flow is None:
        raise ValueError(
            'ode="exact" needs the model\'s exact_flow(t, y, h) for this very f, g, transform and mu. Define it, or '
            'pass ode="euler" or "rk4".'
        )
    solver = ode if callable(ode) else SOLVERS.get(ode, SOLVERS["euler"])
    scheme = Splitting(sde, solver, flow if ode == "exact" else None, mu, options.splitting == "noise_first", frozen)
    return scheme, "a callable" if callable(ode) else ode


def _exact_flow(survey: Survey, sde: TransformedSDE, options: Options) -> tuple[Callable | None, Tensor | None]:
    """The model's flow and the μ that goes with it, if they solve this very problem."""
    flow = survey.model.hook("exact_flow")
    if flow is None or options.mu is not None:
        return None, None
    mu = _as_mu(getattr(survey.model.sde, "mu", 0.0), survey.inside)
    if _solves_the_drift(flow, mu, survey, sde):
        return flow, mu
    # Under another transform, a correct flow is simply in other coordinates.
    if options.transform is None and options.ode in (None, "exact"):
        raise ValueError(
            "The model's exact_flow and mu do not solve y' = H(y) for its f and g. Correct them or pass "
            'options={"ode": "euler"}.'
        )
    return None, None


def _as_mu(mu: float | Tensor, like: Tensor) -> Tensor:
    mu = torch.as_tensor(mu, dtype=like.dtype, device=like.device)
    try:
        mu.expand_as(like)
    except RuntimeError as error:
        raise ValueError(f"mu has shape {tuple(mu.shape)}. Pass a number or one value per channel.") from error
    return mu


def _solves_the_drift(flow: Callable, mu: Tensor, survey: Survey, sde: TransformedSDE) -> bool:
    with torch.no_grad():
        t, y = survey.t0, survey.chart.transform.forward(survey.inside)
        dw = y.new_ones(len(y), survey.noise_size)
        field = sde.drift(t, y, Step(t, y.new_full((), 1e-3), dw, None)) - mu
        # A step short enough for the flow to be linear and long enough to resolve in float32.
        size = 1 + field.abs().max() + mu.abs().max()
        h = 0.01 / size
        return bool((((flow(t, y, h) - y) / h - field).abs() <= 0.03 * size).all())


def _order(survey: Survey, high_order: bool) -> float:
    order = (1.5 if high_order else 1.0) if survey.commutes else 0.5
    edges = survey.boundaries
    if not edges.rough.any():
        return order
    kinds = edges.kinds()
    # At a reflecting bound, no method on an even grid beats the Feller ratio (Hefter and Jentzen).
    limits = np.select(
        [kinds == "reflecting", kinds == "absorbing", edges.rough],
        [np.minimum(0.5, edges.feller), 0.5, np.clip(edges.feller / 2, 0.5, 1.0)],
        order,
    )
    return round(min(order, float(limits.min())), 2)
