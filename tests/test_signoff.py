"""The sign-off report on families of plants: margins, effort, mu, sampling and weights inside."""

import pickle
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from pytest import approx
from slycot import ab13md

import control_fwmor as fw
from control_fwmor._adapters.arguments.plants import Plants
from control_fwmor._adapters.feedback import sign_off
from control_fwmor._adapters.models.system import as_system
from control_fwmor._linalg.realization import Realization
from control_fwmor._linalg.structured import d_scaled, d_scales, mu_bounds, scalar_blocks
from control_fwmor._problem.signoff.cautions import losses
from control_fwmor._problem.signoff.judgement import Judge
from control_fwmor._problem.signoff.sampling import zero_order_hold

from .cases import plain_optimum

s = control.tf("s")
OMEGA = np.geomspace(1e-3, 1e3, 6000)
LEAD = 3 * (s + 0.5) / (s + 5) / (s / 30 + 1)
FAMILY = [gain / s / (s + 1) * 9 / (s**2 + 1.5 * s + 9) for gain in (0.5, 1.5, 1)]


def values(model, omega=OMEGA):
    points = np.exp(1j * omega * model.dt) if model.dt else 1j * omega
    return model(points, squeeze=False).transpose(2, 0, 1)


def peak(stack):
    return np.linalg.svd(stack, compute_uv=False).max()


def matrices(model):
    return as_system(model, "model").matrices


def judge_for(plant, controller, **options):
    return Judge(Plants(plant).family(as_system(controller, "controller"), **options)[0])


def mimo_loop(seed, outputs=2, inputs=3):
    rng = np.random.default_rng(seed)
    A = la.block_diag(-0.5, [[-0.3, 2], [-2, -0.3]], 0.2)
    P = control.ss(A, rng.normal(size=(4, inputs)), rng.normal(size=(outputs, 4)), 0)
    return P, fw.lqg_controller(P, 1, 1, 1, 1)


@pytest.mark.parametrize("sizes", [[1, 1], [1, 1, 2], [2, 3], [1] * 5])
@pytest.mark.parametrize("kind", ["complex", "real", "nearly triangular"])
def test_mu_agrees_with_slicot(sizes, kind):
    rng, n = np.random.default_rng(0), sum(sizes)
    M = rng.normal(size=(4, n, n)) + 1j * (kind != "real") * rng.normal(size=(4, n, n))
    M = np.triu(M) + 1e-3 * M if kind == "nearly triangular" else M
    units = np.repeat(10 ** rng.uniform(-3, 3, len(sizes)), sizes)
    for matrix in M:
        expected = ab13md(matrix.copy(), np.array(sizes), np.full(len(sizes), 2))[0]
        bound = mu_bounds((matrix * units / units[:, None])[None], [(k, k) for k in sizes])
        assert bound == approx(expected, rel=1e-3)


def test_mu_in_closed_form():
    u, v = np.array([1, 2j, -3, 1]), np.array([2, 1, 1j])
    blocks = [(1, 2), (3, 1)]
    rank_one = la.norm(u[:1]) * la.norm(v[:2]) + la.norm(u[1:]) * la.norm(v[2:])
    M = np.outer(u, v)[None]
    assert mu_bounds(M, blocks) == approx(rank_one)
    warm = d_scales(M, blocks, np.array([[1.0, 0.0]]), steps=8, power=16)
    assert peak(d_scaled(M, blocks, warm)) == approx(rank_one)
    assert mu_bounds(np.triu(np.full((1, 3, 3), 2j)), scalar_blocks(3)) == approx(2)
    assert not mu_bounds(np.zeros((2, 3, 3), complex), scalar_blocks(3)).any()


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize(
    ("P", "K"),
    [
        (FAMILY[1], LEAD),
        (1 / (s - 1) / (s / 20 + 1), 4 * (s + 0.5) / s),
        (1 / s**2 + 0.5 / (s**2 + 0.05 * s + 25), LEAD),
        (FAMILY[0].sample(0.2), LEAD.sample(0.2, "tustin")),
    ],
)
def test_margins_of_a_single_loop(P, K):
    check = fw.check_closed_loop(P, K, 0.9 * K)
    for side, L in (("full", P * K), ("reduced", 0.9 * P * K)):
        omega = OMEGA[np.pi / L.dt > OMEGA] if L.dt else OMEGA
        gain, phase, *_ = control.stability_margins(L)
        _, phases, _, _, crossovers, _ = control.stability_margins(L, returnall=True)
        disk = 1 / peak(1 / (1 + values(L, omega)) - 0.5)
        delay = np.min(np.radians(phases % 360) / crossovers)
        found = [
            getattr(check, f"{name}_margin_{side}") for name in ("gain", "phase", "disk", "delay")
        ]
        assert found == approx([20 * np.log10(gain), phase, disk, delay], rel=2e-3)


def test_margins_without_crossings():
    check = fw.check_closed_loop(1 / (s + 1), 0.5, -0.25)
    assert check.gain_margin_full == check.phase_margin_full == check.delay_margin_full == np.inf
    assert check.gain_margin_reduced == approx(20 * np.log10(4))
    assert fw.check_closed_loop((s + 2) / (s + 1), 3, 2).delay_margin_reduced == 0


def test_multiloop_margins_do_not_depend_on_units():
    P, K = mimo_loop(1)
    omega = np.geomspace(0.03, 30, 200)
    disk, gain, phase = min(control.disk_margins(L, omega) for L in (P * K, K * P))
    units = np.diag([1e-3, 1, 1e4])
    check = fw.check_closed_loop(P * units, la.inv(units) * K, la.inv(units) * K)
    found = check.disk_margin_reduced, check.gain_margin_reduced, check.phase_margin_reduced
    assert found == approx((disk, gain, phase), rel=3e-3) and check.delay_margin_reduced is None
    assert (check.margin_kept, check.effort) == approx((1, 1), rel=1e-3)


def test_a_family_against_dense_grids():
    Kr = 2.4 * (s + 0.5) / (s + 4)
    P = np.array([values(plant)[:, 0, 0] for plant in FAMILY])
    K, R = values(LEAD)[:, 0, 0], values(Kr)[:, 0, 0]
    S, Sr = 1 / (1 + P * K), 1 / (1 + P * R)
    envelope = np.maximum.accumulate(np.abs(K * S).max(axis=0)[::-1])[::-1]
    effort = (np.abs(R * Sr) / np.maximum(envelope, envelope[0] / 10)).max()
    scale = np.hypot(
        np.abs(P) / np.abs(S * P).max(axis=1)[:, None], 1 / np.abs(S).max(axis=1)[:, None]
    )
    changes = np.abs(Sr - S) * scale

    check = fw.check_closed_loop(FAMILY, LEAD, Kr)
    assert check.effort == approx(effort, rel=1e-3)
    assert check.margin_kept == approx(np.abs(S - 0.5).max() / np.abs(Sr - 0.5).max(), rel=1e-3)
    assert check.worst_case == changes.max(axis=1).argmax()
    assert check.sensitivity_peak_reduced == approx(np.abs(Sr[check.worst_case]).max(), rel=1e-3)
    disks = [case.disk_margin_reduced for case in check.cases]
    assert disks == approx(1 / np.abs(Sr - 0.5).max(axis=1), rel=1e-3)
    slowest = max(control.feedback(plant, Kr).poles().real.max() for plant in FAMILY)
    assert check.slowest_pole_reduced.real == approx(slowest)

    judgement = judge_for(FAMILY, LEAD)(matrices(Kr))
    assert judgement.error(np.inf) == approx(changes.max() / (np.abs(S) * scale).max(), rel=1e-3)
    squares = (changes[:, 1:] ** 2 + changes[:, :-1] ** 2) @ np.diff(OMEGA) / (2 * np.pi)
    assert judgement.cost(2) == approx(np.sqrt(squares.max()), rel=2e-3)


def test_a_loop_that_is_lost_on_one_plant():
    check = fw.check_closed_loop(FAMILY, LEAD, 3)
    expected = [control.feedback(P, 3).poles().real.max() < 0 for P in FAMILY]
    assert [case.stable for case in check.cases] == expected and len(set(expected)) == 2
    assert (check.stable, check.worst_case, check.margin_kept, check.effort) == (
        False,
        1,
        0,
        np.inf,
    )
    assert f"not on {expected.count(False)} of 3 plants" in str(check)
    assert "<th" in check._repr_html_() and "after" in check._repr_html_()
    stored = pickle.loads(pickle.dumps(check))
    assert str(stored) == str(check) and str(stored.cases[0]) == str(check.cases[0])


def test_the_controllers_own_poles():
    P = (s - 1) / (s - 2) / (s + 1)
    K = fw.lqg_controller(control.ss(P), 1, 1, 1, 1)
    check = fw.check_closed_loop(P, K, (s + 1) ** 2 / s**2)
    assert (check.unstable_poles_full, check.unstable_poles_reduced) == (1, 0)


def test_an_ideal_pid_has_margins():
    P, K = 1 / (s + 1) ** 3, 2 + 1 / s + s
    check = fw.check_closed_loop(P, K, 2 + 1 / s + s / (s / 10 + 1))
    assert check.phase_margin_full == approx(control.stability_margins(P * K)[1], rel=1e-4)
    assert check.gain_margin_full == np.inf and check.effort < 1.5


def test_mu_before_and_after():
    plant, K = mimo_loop(2, 2, 2)
    A, B, C, _ = control.ssdata(plant)
    D = np.zeros((5, 5))
    D[:2, 3:], D[3:, 2] = 0.3 * np.eye(2), 1
    P = control.ss(A, np.hstack([B, 0 * B[:, :1], B]), np.vstack([0 * C, C[:1], -C]), D)
    check = fw.check_closed_loop(P, K, 0.9 * K, blocks=[(1, 1), (1, 1)])
    omega = np.append(0, np.geomspace(0.03, 30, 150))
    for found, controller in ((check.mu_full, K), (check.mu_reduced, 0.9 * K)):
        stack = values(P.lft(controller, 2, 2), omega)
        expected = max(ab13md(M.copy(), np.ones(3, int), np.full(3, 2))[0] for M in stack)
        assert found == approx(expected, rel=5e-3)
    assert "peak of mu" in str(check) and check.mu_reduced < check.hinf_norm_reduced
    plot = fw.closed_loop_plot(P, K, 0.9 * K, blocks=[(1, 1), (1, 1)])
    assert plot.lines[3, 0][1].get_ydata().max() == approx(check.mu_reduced, rel=5e-3)
    plt.close(plot.figure)


def test_a_discrete_controller_beside_a_continuous_design():
    P, K = fw.examples.four_disks_generalised(), fw.examples.four_disk_controller(100)
    Kd, late = K.sample(0.2, "tustin"), control.ss(control.tf(1, [1, 0, 0], 0.2))
    check = fw.check_closed_loop(P, K, Kd, delay=2)
    loop = P.sample(0.2).lft(late * Kd, 1, 1)
    assert check.h2_norm_reduced == approx(control.norm(loop, 2) / np.sqrt(0.2), rel=1e-5)
    assert check.hinf_norm_reduced == approx(control.linfnorm(loop)[0], rel=1e-5)
    assert check.h2_norm_full == approx(control.norm(P.lft(K), 2), rel=1e-5)
    assert check.small_gain is None and not check.certified
    judgement = judge_for(P, K, dt=0.2, delay=2)(matrices(Kd))
    assert judgement.error(2) + 1 == approx(check.h2_norm_reduced / check.h2_norm_full, rel=1e-4)
    already = fw.check_closed_loop(P.sample(0.2), Kd, Kd, delay=2)
    assert already.hinf_norm_reduced == approx(check.hinf_norm_reduced)


@pytest.mark.parametrize("dt", [1e-6, 0.1])
def test_the_hold_keeps_slow_poles_beside_fast_ones(dt):
    A = np.array([[-1e-2, 1], [0, -1e9]])
    held = zero_order_hold(
        Realization(A, np.array([[0], [1e9]]), np.eye(1, 2), np.zeros((1, 1))), dt
    )
    assert 1 - held.A[0, 0] == approx(-np.expm1(-1e-2 * dt), rel=1e-7)
    assert held.C @ la.solve(np.eye(2) - held.A, held.B) == approx(100, rel=1e-7)


def test_a_resonance_above_the_nyquist_frequency():
    K = 1 / (s / 50 + 1)
    strong, faint = (1 / (s + 1) + gain / (s**2 + 0.4 * s + 1600) for gain in (10, 0.1))
    with pytest.warns(fw.ReductionWarning, match=r"plant\[1\]` has a resonance at 40 rad/s, above"):
        fw.check_closed_loop([faint, strong], K, K.sample(0.1, "tustin"))
    assert fw.check_closed_loop(faint, K, K.sample(0.1, "tustin")).stable
    assert fw.check_closed_loop(strong, K, K.sample(0.01, "tustin")).stable


def test_a_design_with_no_full_controller():
    P, K = fw.examples.four_disks_generalised(), fw.examples.four_disk_controller(100)
    judgement = Judge(Plants(P).family((1, 1))[0])(matrices(K))
    assert judgement.error(np.inf) == approx(control.linfnorm(P.lft(K))[0], rel=1e-4)
    check = sign_off(judgement, "K")
    assert check.disk_margin_full is check.effort is check.margin_kept is None
    assert check.disk_margin_reduced == approx(fw.check_closed_loop(P, K, K).disk_margin_full)
    assert "before" not in str(check) and not pickle.loads(pickle.dumps(check)).certified


@pytest.mark.parametrize(
    ("reduced", "words"),
    [
        (0.9 * LEAD, None),
        (control.tf(1.6, 1), "of the disk margin"),
        (3 * (s + 0.5) / (s + 5) * (s / 50 + 1) / (s / 500 + 1), "times as hard"),
    ],
)
def test_what_a_plain_optimum_loses(reduced, words):
    full = judge_for(FAMILY[1], LEAD).family.full_loops[0].loop
    messages = losses(full, full.with_controller(matrices(reduced)))
    assert len(messages) == bool(words)
    assert all(words in message and "reduce_controller" in message for message in messages)


def test_a_controller_that_turns_unstable():
    full = judge_for(1 / (s + 1), 5 / (s + 1)).family.full_loops[0].loop
    (message,) = losses(full, full.with_controller(matrices(5 / (s - 0.1))))
    assert "unstable by itself" in message


def mixed_sensitivity(W1):
    """Return what `augw(1 / (s + 1), W1, 1)` does."""
    a, b, c, d = (M.item() for M in control.ssdata(W1))
    return control.ss(
        [[-1, 0], [-b, a]], [[0, 1], [b, 0]], [[-d, c], [0, 0], [-1, 0]], [[d, 0], [0, 1], [1, 0]]
    )


def test_a_slow_weight_is_no_pole_of_the_loop():
    P = mixed_sensitivity((s / 2 + 1) / (s + 1e-8))
    K, _, gamma, _ = control.hinfsyn(P, 1, 1)
    check = fw.check_closed_loop(P, K, K)
    assert check.stable and check.slowest_pole_full.real < -0.1
    assert check.hinf_norm_full == approx(1.3012, rel=1e-4) == gamma
    assert fw.check_closed_loop(P, K, 2).hinf_norm_reduced == approx(1e8 / 3)


@pytest.mark.parametrize("form", ["blocks", "mixed", "transfer"])
def test_an_integrating_weight(form):
    P, K = mixed_sensitivity(1 / s), (s + 1) / s
    mixed = control.similarity_transform(P, np.array([[1, 0.3], [0.7, -2]]))
    P = {"blocks": P, "mixed": mixed, "transfer": control.tf(P)}[form]
    check = fw.check_closed_loop(P, K, 2)
    assert check.hinf_norm_full == approx(np.sqrt(2))
    assert check.stable and check.hinf_norm_reduced == np.inf
    sampled = fw.check_closed_loop(P, K, K.sample(1e-3, "tustin"), delay=1)
    assert sampled.stable and sampled.hinf_norm_reduced == approx(np.sqrt(2), rel=1e-2)
    assert fw.closed_loop_weight(P, K)(1j) == approx(-1j / (1j + 1) ** 2)
    with pytest.raises(ValueError, match="infinite norm.*integral action"):
        fw.fw_hinf_reduce(1 / (s + 2) / (s + 3), 1, plant=P)


@pytest.mark.parametrize("seed", range(12))
def test_an_integrating_weight_shows_in_any_coordinates(seed):
    T = np.random.default_rng(seed).uniform(-1, 1, (2, 2)) + 3 * np.eye(2)
    P = control.similarity_transform(mixed_sensitivity(1 / s), T)
    check = fw.check_closed_loop(P, 2, 2)
    assert check.stable and check.hinf_norm_reduced == np.inf
    with pytest.raises(ValueError, match="infinite norm.*integral action"):
        fw.fw_hinf_reduce(1 / (s + 2) / (s + 3), 1, plant=P, band=(0, 1))


def test_an_integrating_weight_that_rounding_has_made_stable_is_no_pole_of_the_loop():
    P = control.similarity_transform(mixed_sensitivity(1 / (s + 2e-14)), [[1, 0.3], [0.7, -2]])
    assert fw.check_closed_loop(P, 2, 2).slowest_pole_full == approx(-3)


def test_a_reduction_under_an_integrating_weight_keeps_the_integrator():
    P = mixed_sensitivity(1 / s)
    Kr, info = plain_optimum(fw.fw_hinf_reduce, (s + 1) / s / (s / 100 + 1), 1, plant=P)
    assert Kr.poles() == 0
    assert info.closed_loop.hinf_norm_reduced == approx(peak(values(P.lft(Kr))), rel=1e-4)
    assert info.closed_loop.hinf_norm_reduced < np.sqrt(2)


def test_a_hidden_mode_that_grows_is_no_weight():
    with pytest.raises(ValueError, match="unstable"):
        fw.check_closed_loop(mixed_sensitivity(1 / (s - 1)), 1, 1)


GENERALISED = mixed_sensitivity(1 / (s + 1))
LAG = 1 / (s + 1)


@pytest.mark.parametrize(
    ("plant", "options", "error", "words"),
    [
        ([], {}, ValueError, "empty"),
        ([LAG, 1 / (s - 5)], {}, ValueError, r"loop of `plant\[1\]` and the full.*unstable"),
        ([LAG, GENERALISED], {}, control.ControlDimension, r"plant\[1\]` is a generalised"),
        ([GENERALISED, GENERALISED[1:, :]], {}, control.ControlDimension, r"plant\[1\]` is 2 x 2"),
        ([LAG, LAG, LAG.sample(1)], {}, ValueError, r"plant\[2\]` is discrete"),
        ([LAG, "hot"], {}, TypeError, r"plant\[1\]` is of type str"),
        (LAG, {"delay": 1}, ValueError, "loop is continuous"),
        (LAG, {"delay": 0.5, "dt": 1}, ValueError, "whole samples"),
        (LAG, {"delay": -1, "dt": 1}, ValueError, "0 or more"),
        (LAG, {"dt": 0}, ValueError, "above zero"),
        (LAG.sample(1), {"dt": 2}, ValueError, "discrete already"),
        (control.frd(LAG, OMEGA), {"dt": 1}, ValueError, "cannot be sampled"),
        (control.frd(LAG, [1, 2, 3]), {}, ValueError, "too sparse"),
        (LAG, {"blocks": [(1, 1)]}, ValueError, "generalised plant"),
        (GENERALISED, {"blocks": [(1, 1)]}, control.ControlDimension, "plant has 2 and 1"),
        (GENERALISED, {"blocks": [(2, 1)], "p": 2}, ValueError, "H2"),
        (GENERALISED, {"blocks": [2, 1]}, TypeError, "outputs, inputs"),
    ],
)
def test_bad_plants(plant, options, error, words):
    with pytest.raises(error, match=words):
        judge_for(plant, 1, **options)


def test_where_one_plant_is_expected():
    with pytest.raises(TypeError, match="reduce_controller"):
        fw.fw_h2_reduce(LEAD, 1, plant=FAMILY)
    assert len(fw.check_closed_loop([[1, 0], [0, 2]], np.eye(2), np.eye(2)).cases) == 1


def test_reports_of_format_2_have_the_new_fields():
    objects, _ = pickle.loads(Path(__file__).with_name("release_format_2.pickle").read_bytes())
    check = objects["generalised"]
    assert (check.cases, check.worst_case, check.disk_margin_full) == ([check], 0, None)
    assert f"{check.h2_norm_reduced:.4g}" in str(check)
    assert objects["ReductionInfo"].active_limits == []


def test_the_plot_shows_every_plant_and_the_effort():
    Kd = LEAD.sample(0.1, "tustin")
    plot = fw.closed_loop_plot(FAMILY, LEAD, {"gain": 3, "digital": Kd})
    labels = [text.get_text() for text in plot.axes[0, 0].get_legend().get_texts()]
    assert labels[1].startswith("gain (unstable on") and len(plot.lines[0, 0]) == 9
    omega, effort = plot.lines[2, 0][1].get_data()
    assert_allclose(effort, np.abs(control.feedback(LEAD, FAMILY[1])(1j * omega)), rtol=1e-8)
    times, step = plot.lines[0, 0][-1].get_data()
    loop = control.feedback(control.ss(FAMILY[2]).sample(0.1) * control.ss(Kd))
    assert_allclose(step, control.step_response(loop, times).outputs, atol=1e-9)
    _, axes = plt.subplots(2)
    assert fw.closed_loop_plot(FAMILY, LEAD, 1, ax=axes).lines.shape == (2, 1)
    plt.close("all")
