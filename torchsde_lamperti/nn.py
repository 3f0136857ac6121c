"""A neural SDE that cannot leave its box."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from ._options import parse_domain

__all__ = ["BoundedNeuralSDE"]


class BoundedNeuralSDE(nn.Module):
    """An Itô SDE with diagonal noise whose solution stays in `domain` for every value of the weights.

    With c the output of the drift network and s that of the diffusion network, each channel follows

        f = softplus(pull + c)·(upper − x) − softplus(pull − c)·(x − lower),
        g = softplus(s)·(x − lower)(upper − x)/(upper − lower),

    where the distance to an infinite bound counts as 1. The drift can take any value inside and points inward on the
    boundary, so paths need not stick there as those of a squashed SDE do (arXiv:2508.17090). `pull` is a trainable
    number per channel.

    Each network maps (batch, 1 + channels + context_size) to (batch, channels). Its input is t, the state (with an
    interval scaled to [−1, 1]) and the context. A network left as None becomes an MLP with `depth` hidden layers of
    `width`. `prior` adds the drift `h` for `logqp=True`: True for an MLP, or a network. It is not given the context,
    and then neither is the diffusion, which the prior shares.
    """

    noise_type = "diagonal"
    sde_type = "ito"
    lower: Tensor
    upper: Tensor

    def __init__(
        self,
        channels: int,
        domain: Any = (0.0, 1.0),
        *,
        drift: nn.Module | None = None,
        diffusion: nn.Module | None = None,
        prior: nn.Module | bool = False,
        context_size: int = 0,
        width: int = 64,
        depth: int = 2,
    ) -> None:
        super().__init__()
        for name, value, least in (
            ("channels", channels, 1),
            ("context_size", context_size, 0),
            ("width", width, 1),
            ("depth", depth, 0),
        ):
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
        lower, upper = parse_domain(domain, torch.empty(1, channels, dtype=torch.float64, device="cpu"))
        if lower.requires_grad or upper.requires_grad:
            raise ValueError("The bounds of a BoundedNeuralSDE are fixed. Pass them detached.")
        self.context_size = context_size
        self._diffusion_sees_context = prior is False

        def mlp(inputs: int) -> nn.Module:
            sizes = [1 + channels + inputs] + [width] * depth
            hidden = [layer for a, b in zip(sizes, sizes[1:], strict=False) for layer in (nn.Linear(a, b), nn.Tanh())]
            return nn.Sequential(*hidden, nn.Linear(sizes[-1], channels))

        self.drift_net = mlp(context_size) if drift is None else drift
        self.diffusion_net = mlp(context_size * self._diffusion_sees_context) if diffusion is None else diffusion
        self.prior_net = None if prior is False else mlp(0) if prior is True else prior
        self.pull = nn.Parameter(torch.full((channels,), -1.0))
        self.register_buffer("lower", lower[0].to(self.pull, copy=True))
        self.register_buffer("upper", upper[0].to(self.pull, copy=True))
        self._given_bounds = (lower[0].clone(), upper[0].clone())
        self._intervals = bool((lower.isfinite() & upper.isfinite()).all())
        self._context: tuple[Tensor, Tensor | None] | None = None

    @property
    def domain(self) -> tuple[Tensor, Tensor]:
        return self.lower, self.upper

    def contextualize(self, context: Tensor | None, ts: Tensor | None = None) -> None:
        """Set the context for the next solves: (batch, context_size), or (len(ts), batch, context_size) with `ts`.

        Entry i applies from ts[i] until ts[i + 1]. The context is data, not state: `state_dict`, copies and pickles
        leave it out.
        """
        if context is not None:
            leading = () if ts is None else (len(ts),)
            if context.dim() < 2 or (*context.shape[:-2], context.shape[-1]) != (*leading, self.context_size):
                raise ValueError(
                    f"context has shape {tuple(context.shape)}. It must be {(*leading, 'batch', self.context_size)}."
                )
        self._context = None if context is None else (context, None if ts is None else torch.as_tensor(ts).to(context))

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return self._drift(self.drift_net(self._inputs(t, x, True)), x)

    def h(self, t: Tensor, x: Tensor) -> Tensor:
        if self.prior_net is None:
            raise ValueError("This model has no prior drift. Build it with prior=True.")
        return self._drift(self.prior_net(self._inputs(t, x, False)), x)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        below, above, width = self._gaps(x)
        return softplus(self.diffusion_net(self._inputs(t, x, self._diffusion_sees_context))) * (below * above / width)

    def drift_rates(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The two rates in f, which let `lamperti_splitting` take a cheaper step."""
        return self._rates(self.drift_net(self._inputs(t, x, True)))

    def _drift(self, output: Tensor, x: Tensor) -> Tensor:
        (up, down), (below, above, _) = self._rates(output), self._gaps(x)
        return up * above - down * below

    def _rates(self, output: Tensor) -> tuple[Tensor, Tensor]:
        return softplus(self.pull + output), softplus(self.pull - output)

    def _gaps(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        below, above, width = x - self.lower, self.upper - x, self.upper - self.lower
        if self._intervals:
            return below, above, width
        return (
            torch.where(self.lower.isfinite(), below, 1.0),
            torch.where(self.upper.isfinite(), above, 1.0),
            torch.where(width.isfinite(), width, 1.0),
        )

    def _inputs(self, t: Tensor, x: Tensor, with_context: bool) -> Tensor:
        width = self.upper - self.lower
        scale, shift = 2 / width, -(self.lower + self.upper) / width
        if not self._intervals:
            scale, shift = torch.where(width.isfinite(), scale, 1.0), torch.where(width.isfinite(), shift, 0.0)
        t = torch.as_tensor(t, dtype=x.dtype, device=x.device)
        columns = [t.expand(len(x), 1), torch.addcmul(shift, x, scale)]
        if with_context and self.context_size:
            if self._context is None:
                raise ValueError("This model takes a context. Call contextualize(context) before solving.")
            context, ts = self._context
            if ts is not None:
                # Looked up on the device, so that it neither syncs nor stops torch.compile.
                index = ((ts <= t).sum() - 1).clamp(min=0)
                context = context.index_select(0, index.view(1))[0]
            columns.append(context.expand(len(x), -1))
        return torch.cat(columns, dim=1)

    def _apply(self, *arguments: Any, **keywords: Any) -> BoundedNeuralSDE:
        """After a change of dtype, round the bounds afresh: a float32 0.1 made double lies outside a box of 0.1."""
        super()._apply(*arguments, **keywords)
        for bound, given in zip(self.domain, self._given_bounds, strict=True):
            if not bound.is_meta and torch.equal(bound.float().cpu(), given.float()):
                bound.copy_(given)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_context": None}

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self._intervals = bool((self.upper - self.lower).isfinite().all())
