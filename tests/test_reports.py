"""What reports print, and that they and the results pickle."""

import copy
import pickle
import pickletools
from pathlib import Path

import control
import numpy as np
import pytest
from pytest import approx

import control_fwmor as fw
from control_fwmor._problem import norms

from . import references as ref


def results():
    P, K = fw.examples.four_disks(), fw.examples.four_disk_controller(100)
    Kr, info = fw.fw_h2_reduce(K, 4, plant=P, name="<K&r>", return_info=True)
    return Kr, info, fw.optimality_residuals(K, Kr, plant=P)


def test_tables():
    _, info, residuals = results()
    assert f"{info.error:.4g}" in str(info) and "<K&r>" in str(info)
    assert f"{info.closed_loop.small_gain:.4g}" in str(info.closed_loop)
    assert f"{residuals.worst:.1e}" in str(residuals)
    for report in (info, info.closed_loop):
        assert "&lt;K&amp;r&gt;" in report._repr_html_() and "<K" not in report._repr_html_()
    assert len(str(info).splitlines()) < 10 and len(str(info.closed_loop).splitlines()) < 20
    with pytest.raises(AttributeError, match="read-only"):
        info.error = 0


@pytest.mark.parametrize(("dt", "unit"), [(0, "s"), (0.1, "s"), (True, "samples")])
def test_the_delay_margin_has_its_unit(dt, unit):
    """Both loops are integrators that cross over at 1 rad/s, or at pi / 3 rad/sample."""
    P = control.tf(1, [1, -1 if dt else 0], dt)
    delay = f"{dt or np.pi / 2:.4g} {unit}"
    _, info = fw.fw_h2_reduce(control.tf(1, 1, dt), 0, plant=P, return_info=True)
    check = fw.check_closed_loop(P, 1, 1)
    for report in (check, info.closed_loop, pickle.loads(pickle.dumps(check))):
        assert f"delay margin {delay} {delay} slowest" in " ".join(str(report).split())


def test_peak_gains_are_computed_only_when_read(monkeypatch):
    calls = []
    monkeypatch.setattr(norms, "peak_gain", lambda *args: calls.append(args) or 1.0)
    _, info, _ = results()
    assert info.closed_loop.stable and str(info) and not calls
    assert info.hinf_error == info.hinf_error and len(calls) == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_round_trip(clone):
    original = results()
    Kr, info, residuals = clone(original)
    assert ref.same_response(Kr, original[0], 0)
    assert info.history[-1].error == original[1].history[-1].error
    assert info.closed_loop.small_gain == original[1].closed_loop.small_gain
    assert str(info) == str(original[1]) and str(residuals) == str(original[2])


def test_pickled_reports_name_nothing_private():
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(results()[1:]))]
    assert {word for word in words if "control_fwmor" in str(word)} == {"control_fwmor"}


def test_reports_of_format_1_open():
    stored = Path(__file__).with_name("reports_format_1.txt").read_text().encode()
    info, residuals = pickle.loads(stored)
    assert (info.order, info.closed_loop.stable, info.name) == (4, True, "<K&r>")
    assert info.history[-1].error == approx(info.error) and residuals.halevi.A < 1e-6
    assert "stable" in str(info)


def test_a_sweep_runs_under_joblib():
    joblib = pytest.importorskip("joblib")
    P = fw.examples.four_disks()
    controllers = [fw.examples.four_disk_controller(noise) for noise in (1, 100)]
    reduce = joblib.delayed(fw.fw_h2_reduce)
    pairs = joblib.Parallel(2)(reduce(K, 4, plant=P, return_info=True) for K in controllers)
    for K, (Kr, info) in zip(controllers, pairs, strict=True):
        assert info.error == approx(fw.fw_error(K, Kr, plant=P)) and info.closed_loop.stable


def test_a_lower_order_is_explained_truly():
    G = control.ss(control.tf(1, [1, 3, 2]))
    with pytest.warns(fw.ReductionWarning, match="it is exact, so more states do not lower"):
        fw.fw_h2_reduce(G, 3)
    # No static gain is the best controller for this plant, so more states would help.
    P = control.ss([[-1, 1], [0, -2]], [[0, 0, 0], [3, 0, 1]], [[3, 0], [0, 0], [1, 0]],
                   [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]])  # fmt: skip
    with pytest.warns(fw.ReductionWarning, match="the search is capped at") as caught:
        fw.fw_h2_reduce(control.ss([], [], [], 0.0), 5, plant=P, return_info=True)
    assert not any("do not lower" in str(warning.message) for warning in caught)


def test_no_message_asks_for_a_weight_that_was_not_given():
    K = control.tf(1, [1, 3, 2])
    with pytest.raises(ValueError, match="the plant is zero") as caught:
        fw.fw_h2_reduce(K, 1, plant=control.tf(0, 1))
    assert "weight" not in str(caught.value)
