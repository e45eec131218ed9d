"""Controller reduction and the checks of the loop."""

import warnings

import control
import numpy as np
import pytest
import scipy.linalg as la
from pytest import approx

import control_fwmor as fw
from benchmarks.problems import FOUR_DISK_NOISES

from . import references as ref
from .cases import s


def is_stable(model):
    return bool(np.all(abs(model.poles()) < 1 if model.dt else model.poles().real < 0))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_lqg_has_the_poles_of_its_two_riccati_designs(dt):
    P = ref.random_model(0, 6, 3, 2, dt, True)
    A, B, C, _ = control.ssdata(P)
    Q, R, QN, RN = C.T @ C, np.diag([1.0, 3.0]), np.diag([2.0, 5.0]), 0.1 * np.eye(3)
    expected = []
    for a, b, q, r in ((A, B, Q, R), (A.T, C.T, B @ QN @ B.T, RN)):
        X = (la.solve_discrete_are if dt else la.solve_continuous_are)(a, b, q, r)
        gain = la.solve(r + b.T @ X @ b, b.T @ X @ a) if dt else la.solve(r, b.T @ X)
        expected += [*np.linalg.eigvals(a - b @ gain)]
    poles = control.feedback(P, fw.lqg_controller(P, Q, R, QN, RN)).poles()
    assert np.poly(poles) == approx(np.poly(expected), rel=1e-7)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("sign", [-1, 1])
def test_weights_and_checks_of_a_non_square_loop(dt, sign):
    P = ref.random_model(1, 8, 3, 2, dt, True)
    K = -sign * fw.lqg_controller(P, 1, 1, 1, 1)
    W, identity = control.feedback(P, K, sign), control.ss([], [], [], np.eye(3), dt)
    S = control.feedback(identity, P * K, sign)
    assert ref.same_response(fw.closed_loop_weight(P, K, sign), W)

    Kr, info = fw.fw_h2_reduce(K, 6, plant=P, sign=sign, loop="performance", return_info=True)
    absolute = fw.fw_error(K, Kr, plant=P, sign=sign, loop="performance", relative=False)
    assert absolute == approx(ref.error(K, Kr, S, W), rel=1e-6)
    for check in (info.closed_loop, fw.check_closed_loop(P, K, Kr, sign)):
        after = control.feedback(identity, P * Kr, sign)
        assert check.stable and np.poly(check.poles) == approx(np.poly(after.poles()), rel=1e-7)
        assert check.small_gain == approx(control.linfnorm((K - Kr) * W)[0], rel=1e-6)
        assert check.certified == (check.small_gain < 1)
        assert check.sensitivity_peak_full == approx(control.linfnorm(S)[0], rel=1e-6)
        assert check.sensitivity_peak_reduced == approx(control.linfnorm(after)[0], rel=1e-6)


def test_a_small_gain_certifies_nothing_if_an_unstable_pole_is_added():
    P, K = 1 / (s + 1), control.tf(1, 1)
    check = fw.check_closed_loop(P, K, K + 1e-3 / (s - 5))
    assert check.small_gain < 1e-3 and not check.certified and not check.stable
    assert check.sensitivity_peak_reduced == np.inf


def test_an_unstable_cancellation_is_not_stable():
    assert not fw.check_closed_loop(1 / (s - 1), 3, 3 * (s - 1) / (s + 1)).stable


def test_a_pole_on_the_axis_is_not_stable():
    assert not fw.check_closed_loop(1 / s**2, (s + 1) / (s / 10 + 1), 2).stable


def test_small_gain_with_integral_action():
    P, K = 1 / (s + 1), 2 + 1 / s
    # (K - Kr) P / (1 + P K) = 0.1 / (s^2 + 3 s + 1).
    assert fw.check_closed_loop(P, K, 2 + 0.9 / s).small_gain == approx(0.1)


@pytest.mark.parametrize("noise", FOUR_DISK_NOISES)
def test_all_four_disk_loops_stay_stable(noise):
    P, K = fw.examples.four_disks(), fw.examples.four_disk_controller(noise)
    assert all(
        is_stable(control.feedback(P, Kr)) for Kr in fw.fw_h2_reduce(K, range(2, 8), plant=P)
    )


def test_where_no_candidate_is_stable_a_stabilising_one_is_sought():
    # By Routh's test on s^3 + 6 s^2 + (k - 25) s + k + 18, the gain must exceed 33.6.
    P = control.ss((s + 1) / (s - 1) / (s - 2) / (s + 9))
    K = fw.lqg_controller(P, P.C.T @ P.C, 1, 1, 1)
    Kr, info = fw.fw_h2_reduce(K, 0, plant=P, return_info=True)
    assert Kr.D.item() > 33.6 and info.closed_loop.stable
    assert "least change of the loop" in info.message


def test_where_no_candidate_is_stable_the_nearest_order_is_named():
    # No gain stabilises a double integrator.
    P, K = control.ss(1 / s**2), (4 * s + 1) / (s / 5 + 1) / (s / 20 + 1)
    with pytest.warns(fw.ReductionWarning, match=r"unstable at order 0.*nearest order.* is 1"):
        Kr, info = fw.fw_h2_reduce(K, 0, plant=P, return_info=True)
    assert not info.closed_loop.stable and Kr.nstates == 0
    assert is_stable(control.feedback(P, fw.fw_h2_reduce(K, rtol=5.0, plant=P)))


@pytest.mark.filterwarnings("ignore::control_fwmor.ReductionWarning")
def test_a_stable_loop_is_preferred_to_a_lower_error():
    rescued = 0
    for seed in range(6):
        P = ref.random_model(seed, 8)
        K = fw.lqg_controller(P, 100, 1, 100, 1)
        orders = range(sum(K.poles().real > 0), 5)
        free = fw.fw_h2_reduce(K, orders, control.feedback(P, K))
        balanced = fw.fw_balanced_reduction(K, orders, plant=P)
        for models in zip(fw.fw_h2_reduce(K, orders, plant=P), free, balanced, strict=True):
            ours, *others = (is_stable(control.feedback(P, Kr)) for Kr in models)
            assert ours >= any(others)
            rescued += ours > others[0]
    assert rescued


@pytest.mark.parametrize("design", ["hinfsyn", "h2syn"])
def test_synthesised_controllers_use_positive_feedback(design):
    G = ref.random_model(2, 6)
    zero = np.zeros((6, 1))
    D = [[0, 0, 0], [0, 0, 0.1], [0, 0.1, 0]]
    augmented = control.ss(G.A, np.hstack([G.B, zero, G.B]), np.vstack([G.C, zero.T, G.C]), D)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        K = (
            control.hinfsyn(augmented, 1, 1)[0]
            if design == "hinfsyn"
            else control.h2syn(augmented, 1, 1)
        )
    with pytest.raises(ValueError, match=r"positive feedback: pass sign=\+1"):
        fw.fw_h2_reduce(K, 5, plant=G)
    Kr, info = fw.fw_h2_reduce(K, 5, plant=G, sign=1, return_info=True)
    assert is_stable(control.feedback(G, Kr, 1))
    assert info.error == approx(fw.fw_error(K, Kr, plant=G, sign=1), rel=1e-4)
