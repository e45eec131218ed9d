"""The search's gradients and curvatures, against finite differences of its values."""

from dataclasses import replace

import control
import numpy as np
import pytest
from pytest import approx

from control_fwmor._linalg.realization import Realization, total
from control_fwmor._methods.sampled.calculus.newton import Newton
from control_fwmor._methods.sampled.terms.constraints import Constraints
from control_fwmor._methods.sampled.terms.criterion import (
    Blocks,
    Criterion,
    LoopSamples,
    PoleLimits,
    Samples,
    Scales,
    Term,
)
from control_fwmor._methods.sampled.terms.evaluation import Evaluation, Stage
from control_fwmor._methods.sampled.terms.form import CandidateForm
from control_fwmor._methods.sampled.terms.grids import grid_for

from . import references as ref

SHAPE = 2, 3
PEAK, H2 = Term("cost"), Term("cost", 2)


def arrays(seed, states, outputs, inputs, gain=1.0):
    model = ref.random_model(seed, states, outputs, inputs, feedthrough=True) * gain
    return Realization(*control.ssdata(model))


def response(model, points):
    return control.ss(*model)(points, squeeze=False).transpose(2, 0, 1)


def random_loop(seed, sizes):
    """Blocks with no meaning, and a plant that is small enough to leave any loop stable."""
    (m, p), plant = SHAPE, arrays(seed, 3, *SHAPE[::-1], 1e-2)
    blocks = [
        [arrays(seed + k, 2, *shape) for k, shape in enumerate([(z, m), (p, w), (z, w)])]
        for z, w in sizes
    ]

    def sample(points):
        terms = tuple(Blocks(*(response(M, points) for M in term)) for term in blocks)
        return Samples(np.zeros((len(points), m, p)), response(plant, points), terms)

    return LoopSamples(sample, np.zeros(0), plant)


def evaluated(terms, sizes, stage, loops=1, order=3, kept=False, watched=(), **changes):
    model = arrays(20, order, *SHAPE, 0.3)
    form = CandidateForm(Constraints.of(model.D, np.eye(model.D.size)), stays_stable=False)
    if kept:
        integrator = Realization(np.zeros((1, 1)), np.ones((1, 3)), np.ones((2, 1)), 0 * model.D)
        form = replace(form, kept=integrator, retuning=0.5, moves_kept_outputs=True)
        model = total(integrator._replace(B=1.6 * integrator.B), model)
    samples = tuple(random_loop(5 * k, sizes) for k in range(loops))
    criterion = Criterion(terms, samples, form, Scales(1e-9, 1e9, np.full(SHAPE, 1e9)))
    criterion = replace(criterion, **changes)
    grid = grid_for(criterion, [np.array([-1.0, -0.3 + 2j, -0.3 - 2j])] * loops)
    return Evaluation(grid, model, stage, watched=watched).rescaled()


def differences(at, seed, h=1e-4):
    """Return the model's and the true first and second derivative, along a random direction."""
    local = Newton(at)
    x = np.random.default_rng(seed).normal(size=len(local.gradient))
    # The variables of a level's own move nothing unless its D-scales move.
    count = len(local.hessians[0])
    x[count:] *= at.stage.moves_scales and at.scales[0] is not None
    x[:count] -= x[:count] @ local._held.T @ local._held
    x /= np.linalg.norm(x)

    def change(t):
        trial = local.moved(t * x)
        prices = trial.penalty + trial.wildness - at.penalty - at.wildness
        return np.expm1(2 * (trial.cost - at.cost)) / 2 + prices

    ahead, behind = change(h), change(-h)
    true = (ahead - behind) / (2 * h), (ahead + behind) / h**2
    bend = x[:count] @ local.hessians[0] @ x[:count] + x[count:] @ x[count:]
    return (local.gradient @ x, bend), true


COSTS = {
    "H2": ((H2,), [(3, 2)], Stage(1.0)),
    "one row": ((PEAK,), [(1, 3)], Stage(0.3)),
    "tall": ((PEAK,), [(4, 2)], Stage(0.3)),
    "wide": ((PEAK,), [(3, 4)], Stage(0.05)),
    "two costs": ((PEAK, PEAK), [(2, 3), (3, 3)], Stage(0.3)),
    "longest row": ((Term("cost", by_rows=True),), [(3, 2)], Stage(0.3)),
    "mu": ((Term("cost", structure=((1, 2), (2, 1))),), [(3, 3)], Stage(0.3)),
    "worst H2": ((H2,), [(3, 2)], Stage(0.3), 2),
    "worst peak": ((PEAK,), [(2, 2)], Stage(0.3), 2),
    "few states": ((PEAK,), [(2, 2)], Stage(0.3), 1, 1),
    "static": ((PEAK,), [(2, 2)], Stage(0.3), 1, 0),
}


@pytest.mark.parametrize("kind", COSTS)
def test_the_gradient_and_the_hessian_of_a_cost(kind):
    at = evaluated(*COSTS[kind])
    for seed in range(2):
        (slope, bend), (true_slope, true_bend) = differences(at, seed)
        assert slope == approx(true_slope, rel=1e-4) and bend == approx(true_bend, rel=2e-3)


@pytest.mark.parametrize("structure", [((1, 2), (2, 1)), ((1, 2), (1, 1), (1, 1))])
def test_the_derivatives_of_mu_along_its_moving_scales(structure):
    at = evaluated((Term("cost", structure=structure),), [np.sum(structure, 0)], Stage(0.09))
    for seed in range(2):
        (slope, bend), (true_slope, true_bend) = differences(at, seed)
        # The Hessian leaves out the negative part of the scales' own curvature.
        assert slope == approx(true_slope, rel=1e-4) and bend == approx(true_bend, rel=0.05)


@pytest.mark.parametrize("kind", ["tall", "wide", "longest row", "worst peak", "static"])
def test_the_gradient_where_the_nodes_slide(kind):
    at = evaluated(*COSTS[kind]).sliding()
    for seed in range(2):
        (slope, _), (true_slope, _) = differences(at, seed)
        assert slope == approx(true_slope, rel=1e-4)
        assert slope != approx(differences(at.fixed(), seed)[0][0], rel=1e-3)


LIMITED = (H2, Term("margin", is_limit=True), Term("effort", is_limit=True, by_rows=True))
PRICES = {
    "limits": {"terms": LIMITED, "sizes": [(2, 2), (2, 2), (2, 3)]},
    "stable": {"pole_limits": PoleLimits(least_damping=30.0)},
    "fastest": {"pole_limits": PoleLimits(fastest=0.05)},
    "fastest in discrete time": {"pole_limits": PoleLimits(fastest=0.05), "discrete": True},
    "fast": {"scales": Scales(1e-9, 1e-3, np.full(SHAPE, 1e9))},
    "slow loop": {"scales": Scales(1e3, 1e9, np.full(SHAPE, 1e9)), "watched": (0,)},
    "large": {"scales": Scales(1e-9, 1e9, np.full(SHAPE, 1e-4))},
    "retuned": {"kept": True},
}


@pytest.mark.parametrize("kind", PRICES)
def test_the_gradient_of_a_penalty(kind):
    at = evaluated(**{"terms": (H2,), "sizes": [(2, 2)], "stage": Stage(0.3, 3.0)} | PRICES[kind])
    assert at.penalty + at.wildness > 1e-3
    (slope, _), (true_slope, _) = differences(at, 0, 1e-6)
    assert slope == approx(true_slope, rel=1e-5, abs=1e-8)
