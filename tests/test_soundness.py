"""No wrong number in silence: cascades, rigid modes, cancellations, and the check itself."""

import threading
import warnings

import control
import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import control_fwmor as fw
from benchmarks import conversions, soundness
from control_fwmor._linalg.dense.slicot import observability_factor
from control_fwmor._linalg.threads import blas_threads_for
from control_fwmor._problem.poles import split as splitting

from . import cases
from . import references as ref
from .cases import s

SPANS = [(20, 7), (50, 6), (12, 9)]
# Seeds of `benchmarks.soundness`, each for a rare kind of model.
HARD_CONNECTIONS = {
    "a tiny input to an unstable pair": 603697,
    "a tiny link to three unstable poles": 504456,
    "a small entry closes a slow loop": 300438,
    "the safer route has worse units": 300196,
    "a loop puts a pole within rounding of z = 1": 102819,
    "a loop's pole is far below all others": 301327,
    "a hidden integrator beside a slow unstable pole": 300911,
    "a result's pole is next to the unit circle": 300978,
    "a reduced loop is stable by a few roundings of its fastest pole": 710468,
    "a loop pins a pole to a double zero, within rounding of z = 1": 921158,
    "hidden integrators take from a slow stable pole": 1209288,
    "the rounding of two hidden integrators swamps a third": 1501959,
    "a loop moves one of two integrators by less than rounding": 1503824,
    "a faint unstable mode cancels nearly, towards both input and output": 1505981,
    "a faint rigid mode beside one that cancels": 1509361,
    "dropping a hidden mode changes the kept part only where it is small": 1503572,
    "the route that suits the stable part loses a faint unstable mode": 2000851,
}
# Each once gave one kept pole too many or too few, in silence.
COUNTS_NEAR_ROUNDING = [601427, 604542, 502114, 503258, 504638, 500204, 500707, 301248, 401364]
# Seeds of `benchmarks.conversions`.
HARD_CONVERSIONS = {
    "a hidden rigid mode among crowded roots": 98,
    "two readings keep as many poles, but not the same": 433,
    "a sampled Schur form scatters four integrators": 696,
    "a Schur form scatters four integrators": 1230,
    "an undamped pair is rounded to a stable one": 1774,
    "a hidden integrator is some roundings of the fastest pole off zero": 100742,
    "a sampled Schur form scatters integrators almost to its slowest pole": 101151,
    "one rounding of the coefficients outweighs a dominant mode": 101563,
    "a small gain costs the numerator five digits": 102188,
    "two columns share a rigid mode to ten digits": 102344,
    "one of five scattered integrators looks stable": 102378,
    "one of three scattered integrators looks stable": 102495,
    "a diagonal Schur form leaves a hidden mode far less than a rounding": 130458,
    "an entry near rounding in the basis of three scattered integrators": 132345,
}


def shuffled(G):
    order = np.random.default_rng(0).permutation(G.nstates)
    return control.ss(G.A[order][:, order], G.B[order], G.C[:, order], G.D, G.dt)


def transposed(G):
    return control.ss(G.A.T, G.C.T, G.B.T, G.D.T, G.dt)


def lag_values(rates, points):
    return np.prod(rates / (points[:, None] + rates), axis=1)[:, None, None]


def chain_values(rates, points):
    return np.cumprod(rates / (points[:, None] + rates), axis=1).sum(axis=1)[:, None, None]


LAG_FORMS = {
    "bidiagonal": cases.lags,
    "transposed": lambda p: transposed(cases.lags(p)),
    "shuffled": lambda p: shuffled(cases.lags(p[np.random.default_rng(1).permutation(len(p))])),
    "roots": lambda p: scipy.signal.ZerosPolesGain([], -p, np.prod(p)),
    "polynomials": lambda p: control.zpk([], -p, np.prod(p)),
}


@pytest.mark.parametrize("form", LAG_FORMS)
@pytest.mark.parametrize(("count", "decades"), SPANS)
def test_lags_in_series(form, count, decades):
    rates = cases.lag_rates(count, decades)
    G, axis = LAG_FORMS[form](rates), soundness.Axis(-rates + 0j, False)
    h2 = axis.h2(lambda x: lag_values(rates, x))
    assert fw.fw_norm(G, p="inf") == approx(1, rel=1e-8)
    assert fw.fw_norm(G) == approx(h2, rel=1e-8)
    assert fw.fw_norm(2.0, G) == approx(2 * h2, rel=1e-8)
    reduced, info = fw.fw_balanced_reduction(G, 3, return_info=True)
    error = axis.h2(lambda x: lag_values(rates, x) - ref.gains(reduced, x))
    assert info.error == approx(error / h2, rel=1e-5)


@pytest.mark.parametrize(("count", "decades"), [*SPANS, (200, 10), (30, 20)])
def test_lags_on_two_channels(count, decades):
    G = cases.lags(cases.lag_rates(count, decades))
    both = shuffled(control.append(G, transposed(G) * 3))
    assert fw.fw_norm(both, p="inf") == approx(3, rel=1e-8)
    # A positive impulse response of area g has a Hankel norm between g / 2 and g.
    assert 1.5 <= fw.fw_hsvd(both)[0] <= 3


@pytest.mark.parametrize(("count", "decades"), SPANS)
@pytest.mark.exact_digits
def test_discrete_lags(count, decades):
    rates = 1 - (1 - cases.lag_rates(count, decades))
    G = cases.lags(rates)
    G = shuffled(control.ss(G.A + np.eye(count), G.B, G.C, 0, True))
    h2 = soundness.Axis(-rates + 0j, True).h2(lambda x: lag_values(rates, x))
    assert (fw.fw_norm(G), fw.fw_norm(G, p="inf")) == approx((h2, 1), rel=1e-8)


@pytest.mark.parametrize("form", [control.ss, transposed, shuffled])
def test_a_decay_chain(form):
    rates = np.logspace(-7, 0, 20)
    G, axis = form(cases.decay_chain(rates)), soundness.Axis(-rates + 0j, False)
    assert (fw.fw_norm(G, p="inf"), fw.fw_norm(G)) == approx((20, 3.598e-3), rel=2e-4)
    reduced, info = fw.fw_h2_reduce(G, 4, return_info=True)
    error = axis.h2(lambda x: chain_values(rates, x) - ref.gains(reduced, x))
    assert info.error == approx(error / axis.h2(lambda x: chain_values(rates, x)), rel=1e-6)
    assert info.error <= 3.3e-4


@pytest.mark.parametrize("form", [control.ss, transposed, shuffled])
def test_a_decay_chain_in_a_loop(form):
    rates = np.logspace(-8, 0, 14)
    G = form(cases.decay_chain(rates))
    assert fw.fw_h2_reduce(G, 4).poles().real.max() < 0
    check = fw.check_closed_loop(G, 0.5, 0.5)
    peak = soundness.Axis(-rates + 0j, False).peak(lambda x: 1 / (1 + chain_values(rates, x) / 2))
    assert check.stable and check.sensitivity_peak_full == approx(peak, rel=1e-7)


@pytest.mark.parametrize(("count", "decades"), SPANS)
def test_lags_in_a_loop_are_stable_up_to_the_gain_margin(count, decades):
    rates = cases.lag_rates(count, decades)
    omega = np.geomspace(rates.min() / 10, 1, 20_000)
    crossing = omega[np.searchsorted(np.arctan(omega[:, None] / rates).sum(axis=1), np.pi)]
    margin = 1 / abs(lag_values(rates, np.array([1j * crossing])).item())
    G = cases.lags(rates)
    assert fw.check_closed_loop(G, 0.5, 0.99 * margin).stable
    assert not fw.check_closed_loop(G, 0.5, 1.01 * margin).stable


@pytest.mark.parametrize("elements", range(2, 41))
def test_a_free_beam_keeps_one_rigid_mode(elements):
    G, _, _ = cases.free_beam(elements)
    reduced, info = fw.fw_balanced_reduction(G, 6, return_info=True)
    assert np.array_equal(info.kept_poles, [0, 0])
    assert 1e-6j**2 * ref.gains(reduced, 1e-6j).item() == approx(-2, rel=1e-5)
    assert fw.fw_error(G, reduced) == approx(info.error, rel=1e-4)


@pytest.mark.parametrize("elements", [3, 7, 16])
def test_a_free_beam_against_modal_truncation(elements):
    G, M, K = cases.free_beam(elements)
    squares, shapes = (part[..., 2:] for part in la.eigh(K, M))
    residues = shapes[0] * shapes[-2]

    def modes(x, first=0):
        terms = residues / (x[:, None] ** 2 + 1e-4 * squares * x[:, None] + squares)
        return terms[:, first:].sum(axis=1)[:, None, None]

    axis = soundness.Axis(np.concatenate([np.roots([1, 1e-4 * k, k]) for k in squares]), False)
    truncation = axis.h2(lambda x: modes(x, 2)) / axis.h2(modes)
    assert fw.fw_h2_reduce(G, 6, return_info=True)[1].error <= truncation * (1 + 1e-6)
    two_modes = sum(
        r / (s**2 + 1e-4 * k * s + k) for r, k in zip(residues[:2], squares[:2], strict=True)
    )
    assert fw.fw_error(G, two_modes - 2 / s**2) == approx(truncation, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_an_integrator_that_cancels(dt):
    A = [[0, 1, 0, 0], [-100, -2, 100, 1], [0, 0, 0, 1], [100, 1, -100, -2]]
    V = control.ss(A, np.eye(4)[:, 1:2], np.eye(4)[1:2], 0)
    S = control.ss((s**2 + 2 * s + 100) / (s**3 + 4 * s**2 + 203 * s + 200))
    V, S = (G.sample(dt) if dt else G for G in (V, S))
    for G in (V, transposed(V), ref.rotated(V, np.random.default_rng(0))):
        assert fw.fw_norm(G - S) < 1e-12 and fw.fw_error(G, S) < 1e-12
    assert fw.fw_norm(control.tf(V)) == approx(ref.norm(S))


def test_a_faint_unstable_mode_is_not_hidden():
    # Behind four slow lags it makes 1e-20 of the response, but no change of an entry removes it.
    G = control.ss(1 / (s + 1)) + cases.lags(np.full(4, 1e-5)) * control.ss(1 / (s - 1))
    assert fw.fw_norm(G) == np.inf
    reduced, info = fw.fw_balanced_reduction(G, 4, return_info=True)
    assert info.kept_poles == approx([1]) and fw.fw_error(G, reduced) == approx(info.error)


@pytest.mark.parametrize("dt", [0, True])
def test_a_faint_rigid_mode_is_not_hidden(dt):
    # 1e-22 / x^2 + 1 / x + 1 / (x + 0.5), for x = s or z - 1, with one integrator too many.
    A = la.block_diag([[0, 1e-11], [0, 0]], 0, -0.5) + dt * np.eye(4)
    G = control.ss(A, [[0], [1e-11], [1], [1]], [[1, 0, 1, 1]], 0, dt)
    reduced, info = fw.fw_balanced_reduction(G, 2, return_info=True)
    assert np.array_equal(info.kept_poles, [dt, dt])
    shifted = reduced.A - dt * np.eye(2)
    moments = (reduced.C @ reduced.B).item(), (reduced.C @ shifted @ reduced.B).item()
    assert moments == approx((1, 1e-22), rel=1e-9, abs=0)


def test_a_faint_integrator_behind_mixed_channels_is_not_hidden():
    mixing = soundness.MIXING
    G = control.ss(np.diag([0, 0, -1]), np.vstack([mixing, [1, 1]]), [[1, 1e-9, 1], [2, 0, 1]], 0)
    G = G * np.diag([1, 1e-9])
    assert len(fw.fw_balanced_reduction(G, 2, return_info=True)[1].kept_poles) == 2


@pytest.mark.parametrize("seed", range(10))
def test_a_velocity_hides_an_integrator(seed):
    # No change of an entry moves the zero of a velocity, so all that is left of it is rounding.
    spring, damping, lag = np.random.default_rng(seed).uniform(0.1, 3, 3)
    A = [[0, 1, 0], [-spring, -damping, 1], [0, -1, -lag]]
    G = control.ss(0, 1, 1, 0) * control.ss(A, [[0], [1], [0]], [[0, 1, 0]], 0)
    position = control.ss(A, [[0], [1], [0]], [[1, 0, 0]], 0)
    assert fw.fw_norm(G) == approx(ref.norm(position))


def test_a_faint_unstable_mode_in_a_loop_of_sections():
    # The loop's gain at s = 1 is 1e-40, so the pole stays there.
    path = cases.lags(np.full(8, 1e-5)) * control.ss(1 / (s - 1))
    G = control.feedback(control.ss(1 / (s + 2)), path)
    units = 2.0 ** np.random.default_rng(0).integers(-25, 25, G.nstates)
    for model in (G, control.similarity_transform(G, np.diag(units))):
        assert fw.fw_balanced_reduction(model, 2, return_info=True)[1].kept_poles == approx([1])


@pytest.mark.parametrize("form", [control.ss, transposed])
def test_resonant_sections_keep_their_roll_off(form):
    rates = np.array([1e-8, 3e-7])
    first, second = (control.ss([[0, p], [-p, -p]], [[0], [p]], [[1, 0]], 0) for p in rates)
    G = form(control.ss(1 / (s - 1)) * first * second)
    reduced = fw.fw_balanced_reduction(G, 1)
    residue = np.prod(rates**2 / (1 + rates + rates**2))
    assert (reduced.C @ reduced.B).item() == approx(residue, rel=1e-6, abs=0)


def test_slow_poles_on_both_sides_are_not_taken_for_a_rigid_mode_in_silence():
    rigid = control.ss([[0, 1e-9], [0, 0]], [[0], [1e-9]], [[1, 0]], 0)
    G = control.feedback(rigid, cases.lags(np.ones(3)), sign=1)
    with pytest.warns(fw.ReductionWarning, match="1.0e-09 inside the stability boundary"):
        fw.fw_hsvd(G)


def test_the_error_of_a_result_with_a_faint_unstable_mode():
    G = cases.lags(np.geomspace(1e-8, 1e-7, 6)) * control.ss(1 / (s - 1))
    reduced, info = fw.fw_balanced_reduction(G, 3, return_info=True)
    assert info.kept_poles == approx([1]) and fw.fw_error(G, reduced) == approx(info.error)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["there and back", "sampled", "polynomials"])
def test_filled_zeros_leave_a_rigid_mode_whole(form, seed):
    # 1 / s^2 + 1 / (s + 1) + 1 / (s + 3), and an integrator that no input reaches.
    A = la.block_diag([[0, 1], [0, 0]], -1, -3, 0)
    G = control.ss(A, [[0], [1], [1], [1], [0]], [[1, 0, 1, 1, 1]], 0)
    Q = la.qr(np.random.default_rng(seed).normal(size=(5, 5)))[0]
    G = control.similarity_transform(G, Q)
    G = control.tf(G) if form == "polynomials" else control.similarity_transform(G, Q.T)
    G, stable = (
        M.sample(0.1) if form == "sampled" else M
        for M in (G, control.ss(1 / (s + 1) + 1 / (s + 3)))
    )
    _, info = fw.fw_balanced_reduction(G, 3, return_info=True)
    assert np.array_equal(info.kept_poles, [bool(G.dt)] * 2)
    assert fw.fw_hsvd(G)[:2] == approx(fw.fw_hsvd(stable), rel=1e-6)


def test_a_pole_that_loop_gain_puts_on_a_zero_is_not_dropped_in_silence():
    # The loop's gain around the zero at 1e-6 is 1e24 times the distance from it.
    forward = control.ss([[-1, 0], [1, -1]], [[1], [0]], [[1, -1 - 2.0**-20]], 0)
    integrators = control.ss(np.eye(4, k=1), np.eye(4)[:, -1:], np.eye(1, 4), 0)
    with pytest.warns(fw.ReductionWarning, match="9.5e-07 from 0, lies on a zero"):
        fw.fw_hsvd(control.feedback(forward, integrators))


def test_a_loop_that_is_stable_by_less_than_rounding_says_so():
    P, K = control.ss(1 / (s + 1)), control.ss(-1e-20, 1, 1e-20, 0)
    with pytest.warns(fw.ReductionWarning, match="2.0e-20 inside the stability boundary"):
        assert not fw.check_closed_loop(P, 1.0, K).stable
    with pytest.raises(ValueError, match="or stable by no more than rounding"):
        fw.check_closed_loop(P, K, K)


def test_a_weight_that_cancels_an_integrator_leaves_a_faint_unstable_mode():
    integrator, washout = control.ss(1 / s), s / (s + 1)
    G = integrator + control.ss(1 / (s - 1)) * cases.lags(np.full(4, 1e-5))
    assert fw.fw_norm(G, washout) == np.inf
    both = integrator + control.ss(1 / (s - 1))
    assert fw.fw_norm(both, washout * (s - 1) / (s + 1)) == approx(
        ref.norm(control.ss((2 * s - 1) / (s + 1) ** 2))
    )


@pytest.mark.parametrize("rate", [0.3, 0.07, 0.011])
def test_a_hidden_integrator_behind_steep_lags_is_dropped_quietly(rate):
    lags = cases.lags(cases.lag_rates(8, 3))
    G = lags * control.ss(0.7 * s / (s + rate)) * control.ss(1 / s)
    assert fw.fw_norm(G, p="inf") == approx(0.7 / rate)


@pytest.mark.parametrize("pole", [0.0, 0.01])
def test_a_pole_that_entries_share_up_to_rounding_is_kept_once(pole):
    entries = [[np.poly([pole + shift, -1, -20])] for shift in (0, 2e-14, -1e-14)]
    G = control.tf([[[1, 2]], [[1, 5]], [[3]]], entries)
    _, info = fw.fw_balanced_reduction(G, 2, return_info=True)
    assert info.kept_poles == approx([pole])


def test_an_entry_of_rounding_size_hides_a_mode():
    G = control.ss(np.diag([1, -0.5]), [[1e-17], [1]], [[1, 1]], 0)
    assert fw.fw_norm(G) == approx(1)


@pytest.mark.parametrize("entry", [1e-19, 1e-30])
def test_an_entry_far_below_rounding_keeps_its_mode_in_doubt(entry):
    G = control.ss(np.diag([1, -0.5]), [[entry], [1]], [[1, 1]], 0)
    with pytest.warns(fw.ReductionWarning, match="whether 0 or 1 poles at 1 "):
        assert fw.fw_norm(G) == np.inf


@pytest.mark.exact_digits
def test_an_entry_that_units_make_small_hides_no_mode():
    # A slow unstable lag in the feedback path of a fast pair, in units up to 2^40 apart.
    case = soundness.Case(920438)
    with pytest.warns(fw.ReductionWarning, match="whether 0 or 1 poles at 6.679e-08"):
        assert not [*case.norms(), *case.reduction()]


def test_a_lone_slow_pole_is_not_taken_for_an_integrator_in_silence():
    with pytest.warns(fw.ReductionWarning, match="1.0e-12 inside the stability boundary"):
        fw.fw_norm(cases.lags(np.array([1, 1, 1e-12])))


@pytest.mark.parametrize("source", ["random", "build.mat"])
def test_feedthroughs_equal_up_to_rounding(source, request):
    if source == "random":
        G = ref.random_model(5, 30, 2, 2)
    else:
        G = fw.load_mat(request.getfixturevalue("data_folder") / source)
    ours = fw.fw_balanced_reduction(G, 8, method="matchdc")
    assert fw.fw_error(control.balred(G, 8, method="matchdc"), ours) < 1e-8
    assert fw.fw_error(ours + 1e-4 * ours.D, ours) == np.inf


@pytest.mark.parametrize("seed", range(36))
@pytest.mark.exact_digits
def test_connections_known_in_closed_form(seed):
    assert soundness.judge(seed) == ("right", [])


@pytest.mark.parametrize("seed", HARD_CONNECTIONS.values(), ids=HARD_CONNECTIONS)
@pytest.mark.exact_digits
def test_hard_connections_are_right_or_warned_of(seed):
    assert soundness.judge(seed)[0] in ("right", "warned")


@pytest.mark.parametrize("seed", COUNTS_NEAR_ROUNDING)
@pytest.mark.exact_digits
def test_a_count_near_rounding_is_right_or_warned_of(seed):
    assert soundness.judge(seed)[0] in ("right", "warned")


@pytest.mark.parametrize("seed", [710148, 710194])
def test_a_weak_mode_that_the_full_model_fixes_is_no_doubt_in_its_reduction(seed):
    assert soundness.judge(seed) == ("right", [])


@pytest.mark.parametrize("seed", [2000121, 2001147])
@pytest.mark.exact_digits
def test_faint_integrators_that_all_survive_keep_their_digits(seed):
    assert soundness.judge(seed) == ("right", [])


@pytest.mark.exact_digits
def test_a_low_peak_on_the_slope_to_a_notch_is_found():
    assert not list(soundness.Case(2019302).norms())


@pytest.mark.exact_digits
def test_a_slow_unstable_pole_beside_an_integrator_is_not_gathered_with_it():
    assert soundness.judge(2014928) == ("right", [])


def test_an_integrator_behind_a_very_fast_pole_is_no_doubt():
    # 1.2 (s + 1) / s, as `hinfsyn` realizes it: the zero lies in the ninth digit of the entries.
    fast = 6.7e8
    K = control.ss([[0, 0], [1.2 * fast, -fast]], [[1], [0]], [[1.2 * fast, 1 - fast]], 0)
    assert fw.fw_balanced_reduction(K, 1, return_info=True)[1].kept_poles == [0]


@pytest.mark.parametrize("seed", HARD_CONVERSIONS.values(), ids=HARD_CONVERSIONS)
def test_hard_conversions_are_right_or_warned_of(seed):
    assert conversions.judge(seed)[0] in ("right", "warned")


def test_converted_models_are_mostly_right_and_never_wrong_in_silence():
    verdicts = [conversions.judge(seed)[0] for seed in range(60)]
    assert "silently wrong" not in verdicts and verdicts.count("right") >= 40


@pytest.fixture
def spoil(monkeypatch):
    """Make the first so many Schur forms wrong by a relative amount."""

    def install(forms, amount):
        sound, spoilt = splitting.triangular, iter(range(forms))

        def triangular(*arguments, **keywords):
            form = sound(*arguments, **keywords)
            factor = 1 + amount * (next(spoilt, None) is not None)
            return form._replace(model=form.model._replace(A=form.model.A * factor))

        monkeypatch.setattr(splitting, "triangular", triangular)

    return install


@pytest.mark.parametrize("states", [6, 60])
def test_a_bad_transformation_is_replaced(spoil, states):
    G = ref.random_model(0, states)
    spoil(1, 0.5)
    assert fw.fw_norm(G) == approx(ref.norm(G), rel=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        fw.fw_norm,
        fw.fw_hsvd,
        lambda G: fw.fw_error(G, 0.0),
        lambda G: fw.fw_h2_reduce(G, 1),
        lambda G: fw.closed_loop_weight(G, 0.1),
    ],
)
def test_a_mismatch_that_stays_is_reported_with_its_size(spoil, call):
    G = 1 / (s + 1) / (s + 2)
    spoil(1000, 1e-4)
    with pytest.warns(fw.ReductionWarning, match=r"matrices by (9..e-05|[12]..e-04)") as caught:
        call(G)
    assert caught[0].filename == __file__
    spoil(1000, 0.5)
    with pytest.raises(ValueError, match=r"changing the response by \d.\de-01"):
        call(G)


def test_a_weight_that_brings_out_rounding_is_warned_of():
    # In these coordinates the gain of 1e-30 under the weight is the rounding of far larger terms.
    G = ref.rotated(cases.lags(np.ones(8)), np.random.default_rng(0))
    with pytest.warns(fw.ReductionWarning, match="under the weights"):
        fw.fw_norm(G, fw.highpass_weight(1e4, 12))


def test_a_gramian_of_an_unstable_part_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not stable"):
        observability_factor(np.diag([-1.0, 1e-9]), np.ones((1, 2)))


def test_a_gramian_over_twenty_decades():
    T = la.block_diag(-1, 1e-20 * np.array([[-0.5, 2], [-0.5, -0.5]]))
    C = np.array([[1.0, 1e-10, 2e-10]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        R = observability_factor(T, C)
    slow = la.solve_continuous_lyapunov(1e20 * T[1:, 1:].T, -np.outer([1, 2], [1, 2]))
    assert approx(la.block_diag(0.5, slow), abs=1e-9) == R.T @ R


def test_overlapping_calls_give_the_threads_back():
    inside, leave, left, done = (threading.Event() for _ in range(4))

    def first_in_first_out():
        with blas_threads_for():
            inside.set()
            leave.wait()
        left.set()
        done.wait()

    # No limit may be open in this thread, or it alone would control the pools.
    original = [pool["num_threads"] for pool in threadpool_info()]
    setter = threading.Thread(target=threadpool_limits, args=(2,))
    setter.start(), setter.join()
    before, worker = threadpool_info(), threading.Thread(target=first_in_first_out)
    worker.start()
    inside.wait()
    with blas_threads_for():
        leave.set()
        left.wait()
    after = threadpool_info()
    done.set(), worker.join()
    setter = threading.Thread(target=threadpool_limits, args=(max(original),))
    setter.start(), setter.join()
    assert after == before
