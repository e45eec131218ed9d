"""Controllers reduced on the closed loop itself, judged by python-control's own loops."""

import contextlib
import json
import warnings

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.optimize
from pytest import approx

import control_fwmor as fw
from benchmarks import designs, fixed_order, problems

from . import references as ref
from .cases import mixsyn_design, plain_optimum, s, unstable_controller

REDUCE = {2: fw.fw_h2_reduce, np.inf: fw.fw_hinf_reduce}
both_norms = pytest.mark.parametrize("p", REDUCE)


def lqg_design(seed, states=6, outputs=1, inputs=1, dt=0, feedthrough=False, gain=10):
    G = ref.random_model(seed, states, outputs, inputs, dt, feedthrough)
    prices = gain * G.C.T @ G.C, 1, gain, 1
    return G, fw.lqg_plant(G, *prices), fw.lqg_controller(G, *prices)


def balanced_norms(P, K, order, p):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.ReductionWarning)
        return [
            ref.loop_norm(P, fw.fw_balanced_reduction(K, order, plant=P, loop=loop), p)
            for loop in ("stability", "performance", "norm")
        ]


def loop_change(G, K, Kr, p):
    """Return the relative change of ``[S P / a, S / b]`` under negative feedback."""

    def blocks(controller):
        S = control.feedback(control.ss([], [], [], np.eye(G.noutputs), G.dt), G * controller)
        return control.feedback(G, controller), S

    full, new = blocks(K), blocks(Kr)
    peaks = [ref.peak(block) for block in full]
    if p == 2:
        change = np.hypot(*(ref.error(a, b) / c for a, b, c in zip(full, new, peaks, strict=True)))
        moving = [M if G.dt else M - M.D for M in full]
        return change / np.hypot(*(ref.norm(M) / c for M, c in zip(moving, peaks, strict=True)))
    both = np.hstack([np.eye(G.noutputs)] * 2)
    full, new = (both * control.append(a / peaks[0], b / peaks[1]) for a, b in (full, new))
    return ref.peak(full - new) / ref.peak(full)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_lqg_plant_has_the_lqg_cost(dt):
    G = ref.random_model(3, 4, 2, 2, dt, feedthrough=True)
    Q, R, QN, RN = G.C.T @ G.C, [[2, 1], [1, 3]], np.diag([4.0, 0]), [[1, 0.5], [0.5, 2]]
    P, K = fw.lqg_plant(G, Q, R, QN, RN), fw.lqg_controller(G, Q, R, QN, RN)
    # The covariance of the states of the plant and the controller, for u = -K y.
    A = np.block([[G.A, -G.B @ K.C], [K.B @ G.C, K.A - K.B @ G.D @ K.C]])
    noise = la.block_diag(G.B @ QN @ G.B.T, K.B @ RN @ K.B.T)
    X = la.solve_discrete_lyapunov(A, noise) if dt else la.solve_continuous_lyapunov(A, -noise)
    cost = np.trace(la.block_diag(Q, K.C.T @ R @ K.C) @ X)
    assert ref.loop_norm(P, K, 2) ** 2 == approx(cost)
    assert fw.check_closed_loop(P, K, K).h2_norm_full ** 2 == approx(cost)


@both_norms
def test_the_best_gain_is_that_of_a_scalar_search(p):
    # Under w the measurement has no feedthrough, so a gain leaves the H2 norm finite.
    P = control.ss(
        [[0, 1], [1, -2]], [[0, 0], [1, 1]], [[1, 0], [0, 0], [1, 0]], [[0, 0], [0, 0.5], [0, 0]]
    )
    best = scipy.optimize.minimize_scalar(
        lambda gain: ref.loop_norm(P, control.ss([], [], [], gain), p),
        bounds=(-50, -1.01),
        options={"xatol": 1e-9},
    )
    Kr = REDUCE[p](-40 / (s + 10), 0, plant=P)
    assert ref.loop_norm(P, Kr, p) == approx(best.fun, rel=1e-6 if p == 2 else 1e-3)


@both_norms
@pytest.mark.parametrize(
    "kind",
    [{}, {"dt": 0.1}, {"outputs": 2, "inputs": 3}, {"feedthrough": True, "outputs": 2}],
    ids=str,
)
def test_the_norm_beats_balancing_and_is_reported_truly(kind, p):
    _, P, K = lqg_design(1, **kind)
    Kr, info = plain_optimum(REDUCE[p], K, 3, plant=P)
    full, norm = ref.loop_norm(P, K, p), ref.loop_norm(P, Kr, p)
    assert Kr.nstates == 3 and Kr.dt == K.dt and norm < min(balanced_norms(P, K, 3, p))
    assert 1 + info.error == approx(norm / full, rel=1e-6) and info.lower_bound is None
    assert fw.fw_error(K, Kr, plant=P, p=p, relative=False) == approx(norm - full, abs=1e-6 * full)
    check = info.closed_loop
    assert (check.hinf_norm_full, check.hinf_norm_reduced) == approx(
        [ref.loop_norm(P, M, np.inf) for M in (K, Kr)], rel=1e-6
    )
    assert f"{check.hinf_norm_reduced:.4g} after" in str(info) and "H2 norm" in str(check)
    if p == 2:
        assert check.h2_norm_reduced == approx(norm) and info.h2_error == info.error
        generator = np.random.default_rng(0)
        nearby = [ref.nudged(Kr, generator, 1e-3, bool(K.dt)) for _ in range(5)]
        assert min(ref.loop_norm(P, M, 2) for M in nearby) > norm


@both_norms
@pytest.mark.parametrize("kind", [{}, {"dt": 0.1, "outputs": 2, "inputs": 2}], ids=str)
def test_the_response_changes_less_than_under_the_weights(kind, p):
    G, P, K = lqg_design(4, 4, **kind)
    Kr, info = REDUCE[p](K, 2, plant=G, loop="response", return_info=True)
    assert info.error == approx(loop_change(G, K, Kr, p), rel=1e-5)
    assert info.error < loop_change(G, K, REDUCE[p](K, 2, plant=G, loop="performance"), p)
    # Only the feedback channel of a generalised plant counts, and its sign goes with it.
    assert fw.fw_error(K, Kr, plant=P, loop="response", p=p) == approx(info.error)
    assert info.closed_loop.h2_norm_full is None


def test_a_stiff_hinfsyn_design_shrinks_to_a_specification():
    P = fw.examples.four_disks_generalised()
    K, _, gamma, _ = control.hinfsyn(P, 1, 1)
    assert np.abs(K.poles()).max() > 1e4 * np.abs(K.poles()).min()
    Kr = fw.fw_hinf_reduce(K, plant=P, rtol=0.05)
    assert ref.loop_norm(P, Kr, np.inf) <= 1.05 * gamma and Kr.nstates < K.nstates
    smaller = fw.fw_hinf_reduce(K, Kr.nstates - 1, plant=P)
    assert ref.loop_norm(P, smaller, np.inf) > 1.05 * gamma


def test_a_mixsyn_design_reduces_on_the_plant_of_augw():
    G, K = mixsyn_design()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        P = control.augw(G, (s / 1.5 + 10) / (s + 1e-3), control.tf(1, 1))
    Kr = fw.fw_hinf_reduce(K, 3, plant=P)
    assert ref.loop_norm(P, Kr, np.inf) < 1.01 * 1.3665


def test_rtol_may_ask_for_a_gain_and_says_if_there_is_none():
    _, P, K = lqg_design(1, 3)
    assert plain_optimum(fw.fw_hinf_reduce, K, plant=P, rtol=-0.01)[1].error <= -0.01
    with pytest.warns(fw.ReductionWarning, match="no order was found to meet rtol=-0.1"):
        fw.fw_h2_reduce(K, plant=P, rtol=-0.1)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_integral_action_is_kept(dt):
    G = control.ss(1 / (s + 1) ** 2)
    K = control.ss(1 / s) + control.ss(4 * (s + 2) / (s + 4) / (s**2 / 50 + s / 5 + 1))
    G, K = (M.sample(dt) if dt else M for M in (G, K))
    Kr, info = plain_optimum(fw.fw_h2_reduce, K, 2, plant=G, loop="response")
    assert info.kept_poles == approx([1.0 if dt else 0.0]) and ref.is_stable(
        control.feedback(G, Kr)
    )
    assert control.feedback(G * Kr).dcgain() == approx(1, abs=1e-9)
    with pytest.raises(ValueError, match="too low"):
        fw.fw_h2_reduce(K, 0, plant=G, loop="response")


def test_unstable_poles_may_go_unless_alpha_keeps_them():
    G, K = unstable_controller()
    unstable = K.poles()[K.poles().real > 0]
    free = fw.fw_h2_reduce(K, 2, plant=G, sign=1, loop="response", return_info=True)[1]
    Kr, held = fw.fw_h2_reduce(K, 2, plant=G, sign=1, loop="response", alpha=0, return_info=True)
    assert held.kept_poles == approx(unstable) and Kr.poles().real.max() == approx(unstable[0].real)
    assert not len(free.kept_poles) and free.error < held.error


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_constraints_hold(dt):
    G, _, K = lqg_design(4, 4, outputs=2, dt=dt)
    Kr = fw.fw_hinf_reduce(K, 2, plant=G, loop="response", match_dc=True, feedthrough=False)
    assert Kr.dcgain() == approx(K.dcgain(), rel=1e-8) and not Kr.D.any()
    assert fw.fw_hinf_reduce(K, 1, plant=G, loop="response").D.any()


def test_a_given_start_is_never_lost():
    _, P, K = lqg_design(1)
    best = fw.fw_h2_reduce(K, 2, plant=P)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fw.ReductionWarning)
        Kr = fw.fw_h2_reduce(K, 2, plant=P, init=best, maxiter=1)
    assert ref.loop_norm(P, Kr, 2) <= ref.loop_norm(P, best, 2) * (1 + 1e-9)
    with pytest.raises(ValueError, match="order 2 only"):
        fw.fw_h2_reduce(K, 3, plant=P, init=best)


def test_a_band_limits_the_closed_loop_norm():
    _, P, K = lqg_design(1)
    band = 0.5, 2

    def cost(controller):
        return ref.in_band(lambda points: ref.gains(P.lft(controller, 1, 1), points), band, 2)

    Kr, info = plain_optimum(fw.fw_h2_reduce, K, 2, plant=P, band=band, tol=1e-2)
    assert 1 + info.error == approx(cost(Kr) / cost(K), rel=1e-5)
    assert cost(Kr) < cost(fw.fw_h2_reduce(K, 2, plant=P))


def test_first_order_weights_serve_the_other_methods():
    _, P, K = lqg_design(1, outputs=2)
    A, B, C, D = control.ssdata(P)
    opened = control.ss(A, np.hstack([B, B[:, -1:]]), np.vstack([C[:-2], C[-2:], C[-2:]]), 0)
    opened.D[:] = np.hstack([np.vstack([D, D[-2:]]), np.vstack([D, D[-2:]])[:, -1:]])
    closed = opened.lft(K, 1, 2)
    L, R = closed[:-2, -1:], closed[-2:, :-1]
    assert fw.fw_hsvd(K, plant=P) == approx(fw.fw_hsvd(K, R, output_weight=L))
    Kr, info = fw.fw_balanced_reduction(K, 4, plant=P, return_info=True)
    assert ref.same_response(Kr, fw.fw_balanced_reduction(K, 4, R, output_weight=L), 1e-6)
    assert 1 + info.error == approx(ref.loop_norm(P, Kr, 2) / ref.loop_norm(P, K, 2))
    # The entries of the column `L` commute with the controller's error.
    both = R * control.append(*[control.ss(L.A.T, L.C.T, L.B.T, L.D.T)] * R.ninputs)
    nowi = fw.fw_h2_reduce(K, 4, plant=P, method="nowi")
    assert ref.same_response(nowi, fw.fw_h2_reduce(K, 4, both, method="nowi"), 1e-4)


def test_the_residuals_are_those_of_the_true_cost():
    _, P, K = lqg_design(1)
    optimum = fw.fw_h2_reduce(K, 3, plant=P, tol=1e-12)
    other = fw.fw_h2_reduce(K, 3, plant=P, loop="response", feedthrough=False)
    assert fw.optimality_residuals(K, optimum, plant=P).worst < 1e-6
    assert fw.optimality_residuals(K, other, plant=P).worst > 1e-3


@pytest.mark.filterwarnings("ignore:the sensitivity peak")
@pytest.mark.parametrize("loop", ["stability", "performance", "response", "norm"])
def test_a_stabilising_controller_is_searched_for(loop):
    G = control.ss(1 / (s - 1) / (s**2 + 0.1 * s + 4) * (s**2 + 0.1 * s + 2))
    P, K = fw.lqg_plant(G, 1, 1, 1, 1), fw.lqg_controller(G, 1, 1, 1, 1)
    # Under the stability weight the optimum loses the loop, and a stable start is kept instead.
    is_no_optimum = pytest.warns(fw.ReductionWarning, match="no descent ends at an acceptable")
    with is_no_optimum if loop == "stability" else contextlib.nullcontext():
        Kr = fw.fw_hinf_reduce(K, 0, plant=P, loop=loop)
    assert ref.is_stable(P.lft(Kr, 1, 1))


@pytest.mark.parametrize("loop", ["stability", "response", "norm"])
def test_where_none_exists_the_lowest_order_that_worked_is_named(loop):
    # A chain of three integrators needs two states.
    G = control.ss(np.eye(3, k=1), np.eye(3, 1, k=-2), np.eye(1, 3), 0)
    P, K = fw.lqg_plant(G, 1, 1, 1, 1), fw.lqg_controller(G, 1, 1, 1, 1)
    with pytest.warns(fw.ReductionWarning, match="No stabilising.* is 2, which is the lowest"):
        _, info = fw.fw_hinf_reduce(K, 0, plant=P, loop=loop, return_info=True)
    assert not info.closed_loop.stable and info.order == 0


def test_a_doubled_sensitivity_peak_is_warned_of():
    G, K = fw.examples.four_disks(), fw.examples.four_disk_controller(100)

    def peak(controller):
        return ref.peak(control.feedback(1, G * controller))

    with pytest.warns(fw.ReductionWarning, match='more than doubles.*loop="response"'):
        Kr = fw.fw_balanced_reduction(K, 3, plant=G)
    assert peak(Kr) > 2 * peak(K) > peak(fw.fw_h2_reduce(K, 3, plant=G, loop="response"))


@pytest.mark.filterwarnings("ignore::control_fwmor.ReductionWarning")
def test_the_guard_gives_up_error_for_a_lower_sensitivity_peak():
    guarded = 0
    for seed in range(4):
        G, _, K = lqg_design(seed, 8, 3, 1, gain=1000)
        orders = range(max(1, sum(K.poles().real > 0)), 5)

        def peak(controller, G=G):
            S = control.feedback(control.ss([], [], [], np.eye(3)), G * controller)
            return ref.peak(S) if ref.is_stable(S) else np.inf

        rivals = zip(
            fw.fw_h2_reduce(K, orders, control.feedback(G, K)),
            fw.fw_balanced_reduction(K, orders, plant=G, loop="performance"),
            strict=True,
        )
        for Kr, (free, balanced) in zip(fw.fw_h2_reduce(K, orders, plant=G), rivals, strict=True):
            limit = 2 * max(peak(K), peak(balanced))
            assert peak(Kr) <= limit * (1 + 1e-6)
            guarded += limit < peak(free) < np.inf
    assert guarded


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (lambda P, K: dict(sign=-1), ValueError, r"unstable.*sign=\+1"),
        (lambda P, K: dict(sys=0 * K), ValueError, "unstable.*stabilises"),
        (lambda P, K: dict(plant=P[-1:, :]), control.ControlDimension, "more inputs only"),
        (lambda P, K: dict(plant=P[:, -1:]), control.ControlDimension, "more outputs only"),
        (lambda P, K: dict(plant=P + np.eye(3, 3)[:, :1] * [1, 0, 0]), ValueError, "H2.*D11"),
        (lambda P, K: dict(sys=K - 1e-6), ValueError, "H2.*controller's feedthrough"),
        (lambda P, K: dict(sys=K + 1, plant=P + np.diag([0, 0, 1])), ValueError, "ill-posed"),
        (lambda P, K: dict(plant=P[-1:, -1:], sign=1, loop="norm"), ValueError, "generalised"),
        (lambda P, K: dict(plant=None, loop="response"), ValueError, "pass `plant`"),
    ],
)
def test_bad_loops_are_refused(changes, error, message):
    P, K = fw.examples.four_disks_generalised(), fw.examples.four_disk_controller()
    with pytest.raises(error, match=message):
        fw.fw_h2_reduce(**{"sys": K, "orders": 2, "plant": P} | changes(P, K))


def test_nowi_says_that_it_cannot_take_two_weights():
    _, P, K = lqg_design(1, inputs=2)
    with pytest.raises(ValueError, match='only input weights.*loop="norm"'):
        fw.fw_h2_reduce(K, 3, plant=P, method="nowi")


@pytest.mark.parametrize(("name", "p"), [("REA3_h2", 2), ("disks_hinf", np.inf)])
def test_the_best_known_loops_are_reached(data_folder, name, p):
    P, K = problems.closed_loops(data_folder)[name]
    cases = json.loads((data_folder / "loops.json").read_text())[name]["orders"]
    models, _ = plain_optimum(REDUCE[p], K, list(map(int, cases)), plant=P)
    for Kr, case in zip(models, cases.values(), strict=True):
        assert ref.loop_norm(P, Kr, p) < 1.01 * case["best_known"]


@pytest.mark.parametrize(("name", "published"), [("DLR2", 4007), ("MFP", 31.6)])
def test_a_static_gain_is_followed_along_its_valley(data_folder, monkeypatch, name, published):
    monkeypatch.setattr(designs, "REGULARISATION", 0.01)
    K = designs.hinf_design(*designs.generalised(problems.compleib(data_folder)[name]))
    P = fixed_order.plants(data_folder)[name][0]
    Kr, info = plain_optimum(fw.fw_hinf_reduce, K, 0, plant=P)
    assert designs.loop_norm(P, Kr, np.inf) < published and info.converged


@pytest.mark.parametrize("loop", ["norm", "response"])
def test_a_large_dense_plant_is_searched_in_a_truncated_form(loop):
    G = ref.rotated(fw.examples.heat(12).to_statespace(), np.random.default_rng(0))
    P = fw.lqg_plant(G, 1e6 * G.C.T @ G.C, 1, 1e6, 1)
    K = fw.lqg_controller(G, 1e6 * G.C.T @ G.C, 1, 1e6, 1)
    Kr, info = fw.fw_h2_reduce(K, 2, plant=P, loop=loop, return_info=True)
    assert ref.is_stable(P.lft(Kr, 2, 2)) and G.nstates == 144
    assert fw.optimality_residuals(K, Kr, plant=P, loop=loop).worst < 1e-2
    if loop == "norm":
        norms = [designs.loop_norm(P, M, 2) for M in (Kr, K)]
        assert 1 + info.error == approx(norms[0] / norms[1]) and info.error < 0.1


def test_a_cost_with_no_minimum_is_warned_of():
    with pytest.warns(fw.ReductionWarning) as caught:
        fw.fw_h2_reduce(-2.0, 0, plant=control.ss(1, [[1, 1]], [[1], [1]], 0))
    own = (warning for warning in caught if warning.category is fw.ReductionWarning)
    unconverged, cause, effort = (str(warning.message) for warning in own)
    assert "did not converge" in unconverged and "the cost keeps falling with it" in cause
    assert "drives an actuator" in effort
