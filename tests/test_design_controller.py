"""`design_controller` against closed forms, Riccati designs and published norms."""

import control
import numpy as np
import pytest
from pytest import approx

import control_fwmor as fw
from benchmarks.referee import Loop, as_run, evaluator

s = control.tf("s")
# x' = x + w + u with z = [x; u] and y = x. Under u = -k y the squared norm is (1 + k^2) over
# 2 (k - 1) in H2, and over (k - 1)^2 in H-infinity.
FIRST_ORDER = control.ss(1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
# With noise on y, and z = u alone, the least peak is two, at k = 2.
NOISY = control.ss(1, [[0, 1]], [[0], [1]], [[0, 1], [1, 0]])


def mixed_sensitivity(G, W1):
    G, W1 = control.ss(G), control.ss(W1)
    n, k = G.nstates, W1.nstates
    A = np.block([[G.A, np.zeros((n, k))], [-W1.B @ G.C, W1.A]])
    B = np.block([[0 * G.B, G.B], [W1.B, 0 * W1.B]])
    C = np.block([[-W1.D @ G.C, W1.C], [np.zeros((1, n + k))], [-G.C, 0 * W1.C]])
    return control.ss(A, B, C, [[W1.D.item(), 0], [0, 1], [1, 0]])


def test_static_gains_in_closed_form():
    K, info = fw.design_controller(FIRST_ORDER, 1, 1, 0, p=2, return_info=True)
    assert K.D.item() == approx(-1 - 2**0.5, rel=1e-3)
    assert info.error == approx((1 + 2**0.5) ** 0.5, rel=1e-6)
    K, info = fw.design_controller(NOISY, 1, 1, return_info=True)
    assert (K.nstates, K.D.item(), info.error) == (0, approx(-2, rel=5e-3), approx(2, rel=5e-3))


def test_an_infimum_at_infinite_gain_is_approached_and_named():
    with pytest.warns(fw.ReductionWarning, match="infimum"):
        K = fw.design_controller(FIRST_ORDER, 1, 1, 0)
    k = -K.D.item()
    assert np.hypot(1, k) / (k - 1) < 1.005 and k < 1e5


def test_the_four_disks_match_hifoo():
    P = fw.examples.four_disks_generalised()
    K, info = fw.design_controller(P, 1, 1, 2, return_info=True)
    assert Loop(P, K, 1).norm(np.inf) == approx(info.error, rel=1e-4)
    assert info.error < 1.005 * 1.2438 and info.closed_loop.hinf_norm_full is None


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_full_order_is_the_riccati_design(dt):
    G = control.ss(1 / (s**2 + 0.2 * s + 1))
    P = fw.lqg_plant(G.sample(dt) if dt else G, np.eye(2), 0.1, 1, 0.1)
    K = fw.design_controller(P, 1, 1, 2, p=2)
    lqg = fw.lqg_controller(G.sample(dt) if dt else G, np.eye(2), 0.1, 1, 0.1)
    ours, theirs = Loop(P, K, 1).norm(2), Loop(P, lqg, 1).norm(2)
    assert np.isfinite(theirs)
    # A discrete controller may use the present sample, which a predictor does not.
    assert K.dt == dt and (ours < theirs * 1.0001 if dt else ours == approx(theirs, rel=1e-6))


def test_an_integrating_weight_gets_an_integrator():
    K, info = fw.design_controller(mixed_sensitivity(1 / (s + 1), 1 / s), 1, 1, return_info=True)
    # The controller (s + 1) / s has the norm sqrt(2).
    assert 0 in K.poles() and 1 < info.error < 1.05 * 2**0.5


def test_limits_on_several_sampled_plants():
    weight = (0.5 * s + 1) / (s + 0.01)
    plants = [mixed_sensitivity(gain / (s + 1) ** 2, weight) for gain in (1, 2)]
    options = {"dt": 0.2, "delay": 1, "disk_margin": 1.0, "stable": True}
    K, info = fw.design_controller(plants, 1, 1, 2, **options, return_info=True)
    loops = [Loop(as_run(P, 1, 0.2, 1), K, 1) for P in plants]
    assert K.dt == 0.2 and np.abs(K.poles()).max() < 1
    assert min(loop.disk_margins.min() for loop in loops) == approx(1, rel=0.01)
    assert max(loop.norm(np.inf) for loop in loops) == approx(info.error, rel=1e-3)


def test_a_measured_plant_needs_a_start():
    omega = np.geomspace(1e-3, 1e3, 200)
    data = control.frd(evaluator(NOISY)(omega).transpose(1, 2, 0), omega)
    with pytest.raises(ValueError, match="`init`"):
        fw.design_controller(data, 1, 1, 0)
    K = fw.design_controller(data, 1, 1, 0, init=-5 / (0.01 * s + 1))
    assert K.D.item() == approx(-2, rel=5e-3)


def test_an_order_that_cannot_stabilise_names_one_that_can():
    P = fw.lqg_plant(control.ss(1 / s**2), np.eye(2), 1, 1, 1)
    with pytest.warns(fw.ReductionWarning) as caught:
        _, info = fw.design_controller(P, 1, 1, 0, return_info=True)
    assert any("lowest order that worked is 1" in str(w.message) for w in caught)
    assert not info.closed_loop.stable


def test_the_result_is_labelled_for_interconnection():
    P = control.ss(NOISY, inputs=["w", "u"], outputs=["z", "y"], name="P")
    K = fw.design_controller(P, 1, 1, 0)
    assert (K.name, K.input_labels, K.output_labels) == ("P$controller", ["y"], ["u"])


def with_hidden_mode(reached, seen):
    B, C = [[1, 1], [1, reached]], [[1, 1], [1, seen]]
    return control.ss(np.diag([-1.0, 3.0]), B, C, [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("plant", "options", "error", "words"),
    [
        (with_hidden_mode(0, 1), {}, ValueError, "not stabilisable.*mode at 3"),
        ([NOISY, with_hidden_mode(1, 0)], {}, ValueError, r"plant\[1\]` is not detectable.*at 3"),
        (1 / (s + 1), {}, control.ControlDimension, "no error channel"),
        (NOISY[:, 1], {}, control.ControlDimension, "no noise channel"),
        (control.ss(-1, [[1, 1]], [[1], [1]], [[1, 0], [0, 0]]), {"p": 2}, ValueError, "infinite"),
        (NOISY, {"disk_margin": 6}, ValueError, "not in dB"),
        (NOISY, {"init": np.ones((2, 1))}, control.ControlDimension, "`init`"),
    ],
)
def test_bad_input(plant, options, error, words):
    with pytest.raises(error, match=words):
        fw.design_controller(plant, 1, 1, 1, **options)


def test_a_sharp_resonance_is_moved_by_thousands_of_its_widths():
    """Under u = -k x the peak is sqrt(1 + k^2 / 4) / (c sqrt(1 + k)), least at sqrt(5) - 1."""
    c, B = 1e-4, [[0, 0], [1, 1]]
    P = control.ss([[0, 1], [-1, -c]], B, [[1, 0], [0, 0], [1, 0]], [[0, 0], [0, 0.5], [0, 0]])
    with pytest.warns(fw.ReductionWarning, match="only by a hair"):
        k = -fw.design_controller(P, 1, 1, 0).D.item()
    assert (1 + k**2 / 4) / (1 + k) == approx((np.sqrt(5) - 1) / 2, rel=1e-3)
