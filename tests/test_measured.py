"""Models fitted to measured frequency responses."""

import control
import numpy as np
import pytest
from pytest import approx

import control_fwmor as fw
from benchmarks.fits import four_port

from . import references as ref
from .cases import s

REDUCE = {2: fw.fw_h2_reduce, np.inf: fw.fw_hinf_reduce}
both_norms = pytest.mark.parametrize("p", REDUCE)


def measured(G, omega, noise=0.0, seed=0, **labels):
    values = ref.gains(G, ref.axis(omega, G.dt))
    draws = np.random.default_rng(seed).normal(size=(*values.shape, 2)) @ [1, 1j]
    return control.frd((values * (1 + noise * draws)).transpose(1, 2, 0), omega, dt=G.dt, **labels)


def uneven(count, low=0.02, high=30):
    return np.exp(np.random.default_rng(1).uniform(np.log(low), np.log(high), count))


def on_grid(values, omega, p):
    values, omega = values[np.argsort(omega)], np.sort(omega)
    if p != 2:
        return np.linalg.norm(values, 2, axis=(1, 2)).max()
    return np.sqrt(np.trapezoid(np.sum(np.abs(values) ** 2, axis=(1, 2)), omega) / np.pi)


@both_norms
@pytest.mark.parametrize(
    ("shape", "dt", "through"), [((1, 1), 0, False), ((2, 3), 0, True), ((4, 3), 0.1, True)]
)
def test_exact_data_give_the_model_back(shape, dt, through, p):
    G = ref.random_model(3, 5, *shape, dt, through)
    Gr = REDUCE[p](measured(G, uneven(40)), 5)
    assert Gr.dt == dt and Gr.nstates == 5 and ref.same_response(Gr, G, 1e-6)
    assert through or not Gr.D.any()


def test_labels_and_the_data_survive():
    data = measured(ref.random_model(3, 3), uneven(20), name="rig", inputs="force", outputs="x")
    before = data.omega.copy(), data.frdata.copy()
    Gr = fw.fw_h2_reduce(data, 2)
    assert (Gr.name, Gr.input_labels, Gr.output_labels) == ("rig$reduced", ["force"], ["x"])
    assert np.array_equal(data.omega, before[0]) and np.array_equal(data.frdata, before[1])


def test_exact_data_need_no_more_states_than_they_have():
    G = ref.random_model(3, 4, 2, 2)
    assert fw.fw_h2_reduce(measured(G, uneven(40)), rtol=1e-7).nstates == 4
    with pytest.warns(fw.ReductionWarning, match="has order 4"):
        assert ref.same_response(fw.fw_h2_reduce(measured(G, uneven(40)), 7), G, 1e-6)


def test_a_spare_order_gives_the_exact_model():
    for seed in range(40):
        G = ref.random_model(seed, 4, 2, 2)
        with pytest.warns(fw.ReductionWarning, match="has order 4: it is exact"):
            Gr = REDUCE[[2, np.inf][seed % 2]](measured(G, np.geomspace(0.01, 100, 100)), 7)
        assert ref.same_response(Gr, G, 1e-8), seed


@pytest.mark.parametrize(
    ("G", "order"),
    [(1 / (s + 1) ** 2, 2), (control.append(*[control.ss(1 / (s**2 + s + 4))] * 2), 4)],
)
def test_a_spare_order_with_repeated_poles(G, order):
    with pytest.warns(fw.ReductionWarning, match=f"has order {order}"):
        assert ref.same_response(fw.fw_h2_reduce(measured(control.ss(G), uneven(60)), 6), G, 1e-7)


def test_a_measured_four_port(data_folder):
    if not (data_folder / "four_port.mat").exists():
        pytest.skip("the data folder has no four_port.mat")
    data = four_port(data_folder)
    Gr = fw.fw_h2_reduce(data, 100, tol=1e-3)
    values = data.frdata.transpose(2, 0, 1)
    error = on_grid(values - ref.gains(Gr, 1j * data.omega), data.omega, 2)
    assert ref.is_stable(Gr) and error < 0.003 * on_grid(values, data.omega, 2)


@both_norms
@pytest.mark.parametrize("emphasis", ["weight", "band", "relative"])
def test_noisy_data_do_as_well_as_the_model(emphasis, p):
    G, omega = ref.random_model(1, 6, 2, 2, feedthrough=True), uneven(200)
    W = ref.random_model(2, 2, 2, 2)
    options = {
        "weight": {"weight": W},
        "band": {"band": (0.3, 3)},
        "relative": {"weight": "relative"},
    }[emphasis]
    data = measured(G, omega, 0.003)
    Gr, info = REDUCE[p](data, 2, return_info=True, **options)

    def error(model):
        inside = (omega >= 0.3) & (omega <= 3) | (emphasis != "band")
        points, values = (
            1j * omega[inside],
            data.eval(omega[inside], squeeze=False).transpose(2, 0, 1),
        )
        weight = {
            "weight": ref.gains(W, points),
            "band": np.eye(2),
            "relative": np.linalg.inv(values),
        }[emphasis]
        size = on_grid(values @ weight, omega[inside], p)
        return on_grid((values - ref.gains(model, points)) @ weight, omega[inside], p) / size

    assert ref.is_stable(Gr) and info.lower_bound is None
    assert info.error == approx(error(Gr)) == fw.fw_error(data, Gr, p=p, **options)
    assert info.error < 1.01 * error(REDUCE[p](G, 2, **options))


@both_norms
def test_a_fit_with_more_outputs_than_inputs_does_not_lose_to_its_start(p):
    G, omega = ref.random_model(3, 6, 3, 2), np.geomspace(0.02, 30, 60)
    start = fw.fw_balanced_reduction(G, 2)
    fit, info = REDUCE[p](measured(G, omega), 2, init=start, return_info=True)
    size, before, after = (
        on_grid(ref.gains(model, 1j * omega), omega, p) for model in (G, G - start, G - fit)
    )
    assert after < before and info.error == approx(after / size)


def test_an_unstable_source_gives_a_stable_model():
    assert ref.is_stable(
        fw.fw_h2_reduce(measured(control.ss(1 / (s - 1) + 9 / (s + 3)), uneven(50)), 2)
    )


def test_the_constraints_hold():
    G = ref.random_model(1, 7)
    Gr = fw.fw_h2_reduce(measured(G, np.append(uneven(60), 0)), 3, match_dc=True, feedthrough=False)
    assert Gr.dcgain() == approx(G.dcgain(), rel=1e-9) and not Gr.D.any()


def test_rtol_stops_at_the_noise():
    data = measured(ref.random_model(3, 4), uneven(80), 0.01)
    assert fw.fw_h2_reduce(data, rtol=0.02).nstates <= 4
    with pytest.warns(fw.ReductionWarning, match="no order was found to meet rtol"):
        assert fw.fw_h2_reduce(data, rtol=1e-4).nstates <= 8


def test_a_resonance_that_was_not_measured_is_warned_of():
    G = control.ss(1 / (s**2 + 0.002 * s + 1))
    with pytest.warns(fw.ReductionWarning, match="between the measured frequencies"):
        fw.fw_h2_reduce(measured(G, np.linspace(0.1, 3.1, 16), 1e-4), 2)


@both_norms
def test_a_fit_stays_tame_beyond_the_data(p):
    # The A-weighting filter. No discrete model has its phase, which tempts a fit to resonate.
    poles = -2 * np.pi * np.array([20.6, 20.6, 107.7, 737.9, 12194, 12194])
    omega = 2 * np.pi * np.geomspace(10, 2e4, 200)
    values = control.zpk([0] * 4, poles, 7.397e9)(1j * omega)
    data = control.frd(values, omega, dt=1 / 48000)
    fit, info = REDUCE[p](data, 6, weight="relative", return_info=True)
    assert np.abs(fit(np.exp(1j * np.linspace(0, np.pi, 20_000)))).max() <= 10 * 1.16
    misses = (fit(np.exp(1j * omega / 48000)) / values - 1)[:, None, None]
    assert info.error == approx(on_grid(misses, omega, p) / on_grid(misses**0, omega, p))
    assert info.error < 0.25


def test_a_gain_that_the_data_call_for_is_kept_and_warned_of():
    G = control.ss(s**2 / (s**2 + 0.02 * s + 1))
    with pytest.warns(fw.ReductionWarning, match="outside the fitted frequencies"):
        fit = fw.fw_h2_reduce(measured(G, np.linspace(0.1, 0.8, 60), 1e-5), 2)
    assert np.abs(fit.poles()) == approx(1, rel=1e-2)


@both_norms
@pytest.mark.parametrize("side", ["weight", "output_weight"])
def test_points_with_no_weight_do_not_count(side, p):
    G, omega = control.ss((s + 3) / (s**2 + s + 4)), np.geomspace(0.1, 30, 80)
    is_sound = np.arange(80) % 7 != 0
    data = control.frd(np.where(is_sound, G(1j * omega), 50 - 20j), omega)
    Gr, info = REDUCE[p](data, 2, return_info=True, **{side: control.frd(1.0 * is_sound, omega)})
    assert ref.same_response(Gr, G, 1e-9) and info.error < 1e-9


def test_a_weight_by_point_is_the_model_that_it_samples():
    G, W = ref.random_model(1, 6, 2, 3, 0.1), ref.random_model(2, 2, 3, 3, 0.1)
    data, Gr = measured(G, uneven(50), 0.01), fw.fw_balanced_reduction(G, 2)
    # Arithmetic on data drops `dt`.
    points = control.frd(measured(W, uneven(50)).frdata, uneven(50))
    assert fw.fw_error(data, Gr, points) == approx(fw.fw_error(data, Gr, W), rel=1e-9)
    with pytest.raises(TypeError, match="can only weigh data"):
        fw.fw_h2_reduce(G, 2, points)


DATA = measured(ref.random_model(0, 3), np.arange(1.0, 5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(sys=control.frd([1, np.nan, 2], [1, 2, 3])), "NaN.*first at 2"),
        (dict(sys=control.frd([1, 1, 2], [1, 2, np.inf])), "frequencies.*Inf"),
        (dict(orders=4), "too few points for order 4.*at most 3"),
        (dict(band=(1.5, 2.5)), "1 frequencies in the `band`"),
        (dict(sys=control.frd([1, 2, 3], [1, 2, 4], dt=1)), "Nyquist"),
        (dict(sys=control.frd([1, 0, 3], [1, 2, 4]), weight="relative"), "zero.*at 2 rad/s.*band"),
        (dict(sys=control.frd([1, 2, 3], [0, 2, 4]), weight=1 / s), "integrator at 0.*band"),
        (dict(weight=control.tf(1, [1, 0.5], 0.1)), "timebases"),
        (dict(weight=control.frd([1, 1, 1, 1], [1, 2, 3, 5])), "not the 4 of `sys`"),
        (dict(weight=control.frd([0, 0, 1, 0], [1, 2, 3, 4])), "1 frequencies with a weight"),
        (dict(match_dc=True), "frequency 0"),
        (dict(plant=1 / (s + 1)), "without `plant`"),
        (dict(method="nowi"), "needs poles"),
        (dict(alpha=-1), "needs poles"),
        (dict(init=1 / (s - 1)), "`init` is unstable"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(ValueError, match=message):
        fw.fw_h2_reduce(**{"sys": DATA, "orders": 1} | changes)
