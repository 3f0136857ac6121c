import copy
import pickle

import pytest
import torch
from cases import INF, METHODS, noise, solve, start, sup_error, times

from torchsde_lamperti.nn import BoundedNeuralSDE

BOX = ([0.0, -7.0, -INF, -INF], [1.0, INF, 2.0, INF])
INSIDE = [0.5, -6.0, 1.0, 0.0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [0.0, 1.0, 30.0])
@pytest.mark.parametrize(("domain", "value"), [(BOX, INSIDE), ((-1.0, 3.0), [-1.0, 3.0]), ((0.0, 1.0), [1.0])])
def test_paths_stay_inside_for_any_weights(method, scale, domain, value):
    model, y0 = BoundedNeuralSDE(len(value), domain, width=8), start(value, 32, torch.float32)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.normal_(0, scale)
    ys = solve(model, y0, times(8, dtype=torch.float32), method, 1 / 8)
    assert ((ys >= model.lower) & (ys <= model.upper) & ys.isfinite()).all()
    ys.clamp(-10, 10).mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("domain", "value"), [(BOX, INSIDE), ((-1.0, 3.0), [0.0, 2.0]), ((0.0, 1.0), [0.3])])
@pytest.mark.parametrize("names", [None, {"drift": "h"}])
@torch.no_grad()
def test_it_solves_the_sde_that_built_in_solvers_see(method, domain, value, names):
    model, y0 = BoundedNeuralSDE(len(value), domain, prior=True, width=8).double(), start(value, 32)
    reference = solve(model, y0, times(4), "euler", 1 / 2048, noise(y0, 2048), names=names)
    assert sup_error(solve(model, y0, times(4), method, 1 / 128, noise(y0, 2048), names=names), reference) < 0.1


def test_the_drift_leaves_the_boundary():
    ys = solve(BoundedNeuralSDE(2), start([0.0, 1.0], 64, torch.float32))
    assert ((ys[-1] > 0.01) & (ys[-1] < 0.99)).all()


def test_it_copies_pickles_and_loads_like_any_module():
    model, y0 = BoundedNeuralSDE(4, BOX, context_size=2, prior=True, width=8).double(), start(INSIDE, 3)
    context = torch.randn(3, 2, dtype=torch.float64, requires_grad=True) * 2
    model.contextualize(context)
    expected = solve(model, y0, bm=noise(y0, 64))
    loaded = BoundedNeuralSDE(4, context_size=2, prior=True, width=8).double()
    loaded.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded):
        twin.contextualize(context)
        assert torch.equal(solve(twin, y0, bm=noise(y0, 64)), expected)


def test_state_dict_keys_are_a_stored_format():
    networks = {f"{net}_net.{layer}.{kind}" for net in ("drift", "diffusion", "prior") for layer in (0, 2, 4)
                for kind in ("weight", "bias")}  # fmt: skip
    assert set(BoundedNeuralSDE(1, prior=True).state_dict()) == {"pull", "lower", "upper", *networks}


def test_context_is_looked_up_by_time():
    seen = []

    class Spy(torch.nn.Module):
        def forward(self, inputs):
            seen.append(inputs[0].tolist())
            return inputs[:, :1]

    model = BoundedNeuralSDE(1, (0, 4), drift=Spy(), context_size=1)
    with pytest.raises(ValueError, match="contextualize"):
        model.f(0.0, torch.ones(2, 1))
    with pytest.raises(ValueError, match="context has shape"):
        model.contextualize(torch.ones(2, 3))
    model.contextualize(torch.tensor([10.0, 20.0]).view(2, 1, 1), torch.tensor([0.0, 0.5]))
    for t in (0.25, 0.5, 3.0):
        model.f(torch.tensor(t), torch.ones(2, 1))
    assert seen == [[0.25, -0.5, 10.0], [0.5, -0.5, 20.0], [3.0, -0.5, 20.0]]


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_latent_sde_trains(adjoint):
    ts, y0 = times(8, dtype=torch.float32), start([0.5, 0.5], 16, torch.float32)
    data = (0.5 + 0.45 * ts[:, None, None] * torch.tensor([1.0, -1.0])).expand(-1, 16, -1)
    encoder, model = torch.nn.GRU(2, 3), BoundedNeuralSDE(2, context_size=3, prior=True, width=16)
    optimiser, losses = torch.optim.Adam([*encoder.parameters(), *model.parameters()], 0.05), []
    for _ in range(25):
        context = encoder(data.flip(0))[0].flip(0)
        model.contextualize(context, ts)
        keywords = {"adjoint_params": (context, *model.parameters())} if adjoint else {}
        ys, divergence = solve(model, y0, ts, dt=1 / 8, logqp=True, adjoint=adjoint, **keywords)
        loss = 200 * (ys - data).square().mean() + divergence.sum(0).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.3 * losses[0] and encoder.weight_ih_l0.grad.any()
    assert solve(model, y0, ts, dt=1 / 8, names={"drift": "h"})[-1, :, 0].mean() > 0.7


def test_bounds_are_exact_in_double_precision():
    model = BoundedNeuralSDE(1, (0.1, 0.3)).double()
    assert (model.lower.item(), model.upper.item()) == (0.1, 0.3)
