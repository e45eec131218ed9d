"""The paper's results, against quadrature and matrix equations solved by scipy."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from pytest import approx

import control_fwmor as fw
from control_fwmor._adapters.arguments.request import Emphasis, Request
from control_fwmor._methods.modal.modal_fit import ModalFit
from control_fwmor._methods.modal.modal_step import ModalStep
from control_fwmor._methods.modal.output_normal import (
    OutputNormalFit,
    OutputNormalStep,
    output_normal,
)
from control_fwmor._methods.modes import modes_of
from control_fwmor._methods.objective import H2Objective
from control_fwmor._methods.tameness import PoleRange
from control_fwmor._problem.objectives.limits import ModelLimits
from control_fwmor._problem.objectives.stable_part import StablePart

from . import references as ref


def inner(first, second, spans):
    return spans @ np.sum(first * second.conj(), axis=(1, 2)).real


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize(
    ("width", "model_has_d", "weight_has_d"),
    [(1, False, True), (3, True, False), (2, False, False)],
)
def test_transform_represents_the_weighted_inner_product(dt, width, model_has_d, weight_has_d):
    G, H = ref.random_model(0, 6, 3, 2, dt, model_has_d), ref.random_model(1, 4, 3, 2, dt, dt > 0)
    W = ref.random_model(2, 5, 2, width, dt, weight_has_d)
    F = fw.fw_transform(G, W)
    points, spans = ref.rule(G, H, W)
    g, h, w, f = (ref.gains(model, points) for model in (G, H, W, F))
    assert inner(f, h, spans) == approx(inner(g @ w, h @ w, spans), rel=1e-8)


def halevi(G, Gr, W):
    """Solve the paper's four matrix equations, and return its four relative residuals."""
    (A, B, C, D), (Ar, Br, Cr, Dr), (Aw, Bw, Cw, Dw) = map(control.ssdata, (G, Gr, W))
    Pw = la.solve_continuous_lyapunov(Aw, -Bw @ Bw.T)
    Z = la.solve_sylvester(A, Aw.T, -B @ (Cw @ Pw + Dw @ Bw.T))
    AF = np.block([[A, B @ Cw], [np.zeros(Z.T.shape), Aw]])
    BF = np.vstack([Z @ Cw.T + B @ Dw @ Dw.T, Pw @ Cw.T + Bw @ Dw.T])
    lower = np.hstack([np.zeros(B.T.shape), Cw])
    X = la.solve_sylvester(AF, Ar.T, -BF @ Br.T)
    drive = lower @ X
    Pr = la.solve_continuous_lyapunov(Ar, -Br @ drive - (drive.T + Br @ Dw @ Dw.T) @ Br.T)
    Qr = la.solve_continuous_lyapunov(Ar.T, -Cr.T @ Cr)
    seen = np.hstack([C, (D - Dr) @ Cw])
    Y = la.solve_sylvester(AF.T, Ar, seen.T @ Cr - lower.T @ Br.T @ Qr)
    N = la.null_space(Dw.T)
    sides = [
        (Y.T @ X, -Qr @ Pr),
        (seen @ X, Cr @ Pr),
        (Y.T @ BF, -Qr @ (Br @ Dw @ Dw.T + drive.T)),
        (Cr @ drive.T @ N, (C @ Z + (D - Dr) @ Cw @ Pw) @ Cw.T @ N),
    ]
    return np.array([la.norm(left - right) / la.norm(left) for left, right in sides])


@pytest.fixture
def problem():
    W = ref.random_model(4, 4, 2, 2)
    return ref.random_model(3, 12, 2, 2), control.ss(W.A, W.B, W.C, [[1, 0], [0, 0]])


def test_the_optimum_meets_both_sets_of_conditions(problem):
    G, W = problem
    Gr = fw.fw_h2_reduce(G, 5, W)
    assert halevi(G, Gr, W).max() < 1e-8
    assert fw.optimality_residuals(G, Gr, W).worst < 1e-8
    assert np.abs(Gr.D[:, 1]).min() > 0 and np.abs(Gr.D[:, 0]).max() < 1e-14


def test_both_checks_are_large_away_from_the_optimum(problem):
    G, W = problem
    Gr = fw.fw_balanced_reduction(G, 5, W)
    residuals = fw.optimality_residuals(G, Gr, W)
    assert halevi(G, Gr, W).min() > 1e-3
    assert min(*residuals.interpolation, *residuals.halevi) > 1e-3


def test_interpolation_residuals_are_those_of_the_transform():
    G, W = ref.random_model(5, 8), ref.random_model(6, 3)
    Gr = fw.fw_balanced_reduction(G, 3, W)
    full, reduced = (fw.fw_transform(model, W)(-Gr.poles()) for model in (G, Gr))
    residuals = fw.optimality_residuals(G, Gr, W).interpolation
    assert residuals.right == approx(np.abs(1 - reduced / full).max(), rel=1e-6)


@pytest.mark.filterwarnings("ignore::control_fwmor.ReductionWarning")
def test_nowi_interpolates_exactly_when_z_is_in_its_basis():
    # The weight filters the first input only, which drives only the first state: Z spans e1.
    B = np.column_stack([np.eye(9)[0], np.linspace(1, 2, 9)])
    G = control.ss(-np.diag(np.arange(1.0, 10) ** 2), B, np.ones((1, 9)), 0)
    W = control.ss(-2.5, [[1, 0]], [[3], [0]], [[1, 0], [0, 1]])
    shifts, c = np.array([0.5, 3 + 3j, 3 - 3j]), np.ones((3, 1))
    for first, exact in (([1, 0], True), ([0, 1], False)):
        b = np.array([first, [1, 1], [1, 1]])
        Gr = fw.fw_h2_reduce(G, 3, W, method="nowi", init=(shifts, b, c), maxiter=1)
        full, reduced = (ref.gains(fw.fw_transform(model, W), shifts) for model in (G, Gr))
        gap = np.abs(reduced / full - 1).max()
        assert gap < 1e-11 if exact else gap > 1e-5


def test_without_a_weight_nowi_is_irka():
    G = ref.random_model(8, 14, 2, 3)
    Gr = fw.fw_h2_reduce(G, 4, method="nowi", tol=1e-11, maxiter=500)
    poles, vectors = np.linalg.eig(Gr.A)
    for pole, b, c in zip(poles, np.linalg.solve(vectors, Gr.B), (Gr.C @ vectors).T, strict=True):
        values, slopes = [], []
        for A, B, C, _ in map(control.ssdata, (G, Gr)):
            resolvent = np.linalg.inv(-pole * np.eye(len(A)) - A)
            values.append(C @ resolvent @ B)
            slopes.append(c @ C @ resolvent @ resolvent @ B @ b)
        assert values[1] @ b == approx(values[0] @ b, rel=1e-5)
        assert c @ values[1] == approx(c @ values[0], rel=1e-5)
        assert slopes[1] == approx(slopes[0], rel=1e-5)


def test_nowi_has_the_optimal_feedthrough(problem):
    G, W = problem
    Gr = fw.fw_h2_reduce(G, 6, W, method="nowi")
    assert halevi(G, Gr, W)[3] < 1e-8


@pytest.mark.parametrize("match_dc", [False, True])
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 1e-4])
@pytest.mark.parametrize("form", ["modal", "sampled"])
def test_derivatives_against_finite_differences(problem, match_dc, two_sided, ridge, form):
    G, W = problem
    weights = Emphasis(W, ref.random_model(9, 2, 2, 2) if two_sided else None)
    dense, norm, *_ = Request(G, weights).prepare()
    plain = StablePart(dense.model, norm, limits=ModelLimits(match_dc=match_dc)).problem
    objective, start = H2Objective(plain), plain.balanced(5)
    if form == "modal":
        local = ModalStep(
            ModalFit(objective, PoleRange.of(plain.poles), *modes_of(start)[::2], ridge)
        )
    else:
        local = OutputNormalStep(OutputNormalFit(objective, *output_normal(start), ridge))

    def half_cost(step):
        fit = local.take(step, ridge)
        return (fit.cost + ridge * fit.size) / 2

    direction = 1e-6 * np.random.default_rng(0).normal(size=len(local.gradient))
    slope = (half_cost(direction) - half_cost(-direction)) / 2
    assert local.gradient @ direction == approx(slope, rel=1e-4)
    if form == "modal" and not ridge:
        ahead, behind = (ModalStep(local.take(d, 0.0)).gradient for d in (direction, -direction))
        change = (ahead - behind) / 2
        assert local.hessian @ direction == approx(change, abs=1e-4 * np.abs(change).max())
