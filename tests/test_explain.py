import pytest
import torch
from cases import METHODS, SDE, cir, gating, heston, sis, start, wright_fisher

import torchsde_lamperti as tl


@pytest.mark.parametrize(
    ("sde", "value", "kinds", "assumptions", "orders"),
    [
        (sis(), [0.5], ("natural", "natural"), (True, True, True), (1, 1.5)),
        (gating(), [0.5], ("entrance", "entrance"), (True, True, False), (1, 1.5)),
        (cir(2, 0.09, 0.3), [0.1], ("entrance", "infinite"), (False, False, False), (1, 1)),
        (cir(0.5, 0.04, 1), [0.1], ("reflecting", "infinite"), (False, False, False), (0.04, 0.04)),
        (wright_fisher(0, 2), [0.5], ("absorbing", "entrance"), (True, False, False), (0.5, 0.5)),
        (heston(), [100.0, 0.04], ("natural", "infinite"), (False, False, False), (0.5, 0.5)),
    ],
)
def test_explains_boundaries_assumptions_and_order(sde, value, kinds, assumptions, orders):
    y0 = start(value)
    for method, solver, order in zip(METHODS, (tl.LampertiSplittingSolver, tl.LampertiSRKSolver), orders, strict=True):
        found = tl.explain(sde, y0, [0.0, 1.0], method=method)
        assert (found.boundaries[0], found.assumptions, found.strong_order) == (kinds, assumptions, order)
        assert kinds[0] in str(found) and f"order {order:g}" in str(found)
        solver = solver(sde)
        solver.init_extra_solver_state(0.0, y0)
        assert solver.strong_order == order


def test_a_zero_inside_the_declared_domain_fails_the_second_assumption():
    sde = SDE(sis().f, lambda t, x: x * (1 - x) * (x - 0.41), domain=(0, 1))
    assert tl.explain(sde, start([0.2]), [0, 1]).assumptions == (True, False, True)


def test_only_our_methods_are_explained():
    with pytest.raises(ValueError, match="method must be"):
        tl.explain(sis(), torch.rand(2, 1), [0, 1], method="euler")
