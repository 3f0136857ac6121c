"""Telling the user when the steps were too long, from a few of the states that the solve passed through."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._inspection.probing import leaving_no_trace, scatter
from .._plan import Plan
from .._stepping.dynamics import Step
from .._tensors import host
from .grid import Grid
from .loop import Tap

_HALVINGS = 40
# With less strain than this at both ends, an autonomous model would have to get ten times stiffer in between.
_AT_EASE = 0.01
_WANTED = contextvars.ContextVar("audit", default=True)


@contextlib.contextmanager
def unaudited() -> Iterator[None]:
    """For a caller that takes long steps on purpose, and measures their error itself."""
    token = _WANTED.set(False)
    try:
        yield
    finally:
        _WANTED.reset(token)


class Audit:
    """The steps themselves pay nothing: `tap` keeps some states, and `complaint` gauges a step from each."""

    def __init__(self, plan: Plan, grid: Grid, state: Tensor) -> None:
        self._plan, self._grid, self._states = plan, grid, {0: state.detach()}
        # A channel that depends only on itself is usually at its worst at the start or once it has settled.
        settled = plan.survey.f.facts.settled and plan.survey.g.facts.settled
        self._timed = plan.survey.f.facts.timed or plan.survey.g.facts.timed
        count = 2 if settled else min(max(grid.steps // 24, 4), 16)
        points = sorted({round(index * (grid.steps - 1) / (count - 1)) for index in range(count)} - {0})
        self.tap = Tap(points, lambda point, state: self._states.update({point: state.clone()}))

    def complaint(self) -> str | None:
        # The differences of a drift with dropout are all chance.
        if not _WANTED.get() or self._plan.survey.f.random:
            return None
        with self._probing():
            return self._judge()
        return None

    @contextlib.contextmanager
    def _probing(self) -> Iterator[None]:
        """A gauge reads states off the path, so like any probe it leaves no trace and never fails."""
        survey = self._plan.survey
        survey.model.stand_ins = (
            (survey.f.function, survey.g.function) if survey.f.trace.tape and survey.g.trace.tape else None
        )
        try:
            with torch.no_grad(), leaving_no_trace(survey.model.sde, survey.inside.device, lambda: survey.f.random):
                yield
        except (RuntimeError, ValueError, AssertionError):
            pass
        finally:
            survey.model.stand_ins = None

    def _judge(self) -> str | None:
        spans = {point: self._grid.times(point, point + 1) for point in self._states}
        longest = max(float(np.diff(span)[0]) for span in spans.values())
        ends = {point: spans[point] for point in (0, max(spans))}
        if len(spans) > 2 and not self._timed and self._strain(ends, longest).max() < _AT_EASE:
            return None
        strain = self._strain(spans, longest)
        if not strain.max() > 1:
            return None
        # Shorter steps reach other states, so the advice leaves a margin.
        halvings = next((k for k in range(1, _HALVINGS) if self._strain(spans, longest / 2**k).max() < 0.4), None)
        sample, channel = np.unravel_index(strain.argmax(), strain.shape)
        advice = longest / 2 ** (halvings or _HALVINGS)
        unit = 10.0 ** math.floor(math.log10(advice))
        return (
            f"A step of {longest:.3g} is too long to resolve the drift or the noise of channel {channel} near "
            f"t = {list(spans.values())[sample][0]:.3g}, so the paths stay inside but their law may be wrong. "
            f"Use dt = {unit * max(size for size in (1, 2, 5) if size * unit <= advice * 1.001):.0e} or less."
        )

    def _strain(self, spans: dict[int, np.ndarray], limit: float) -> np.ndarray:
        """For each kept state and channel, with no step longer than `limit`."""
        survey, found = self._plan.survey, []
        signs = survey.tensor(np.sign(scatter((len(survey.inside), survey.noise_size), 2) - 0.5))
        for point, (first, last) in spans.items():
            h = min(last - first, limit)
            step = Step(survey.t0.new_full((), first), signs.new_full((), h), signs * math.sqrt(h), None)
            found.append(torch.stack(self._plan.gauge(step, self._plan.stepper.split(self._states[point])[0])))
        strains = torch.stack(found, dim=1).nan_to_num(0.0, 1e30)
        if survey.f.shared and survey.g.shared:
            strains = strains.mean(2, keepdim=True)
        errors, scales = host(strains)
        # A channel that is at rest for a moment is judged by the moves that it makes at other times.
        scales = (scales + np.median(scales, axis=0)) / 2
        ratios = errors.mean(axis=1) / (scales.mean(axis=1) + 1e-300)
        # With parameters per path, a few paths can be unresolved among many. One path is a noisy sample.
        worst = errors / (scales + scales.mean(axis=1, keepdims=True) / 4 + 1e-300)
        return np.maximum(ratios, np.median(worst, axis=0, keepdims=True).max(axis=1) / 4)
