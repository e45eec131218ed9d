"""Weighted norms and errors, against closed forms and quadrature."""

import control
import numpy as np
import pytest
from pytest import approx

import control_fwmor as fw

from . import references as ref
from .cases import s


@pytest.mark.parametrize("dt", [0, 0.3])
def test_two_sided_norms(dt):
    G = ref.random_model(0, 9, 2, 3, dt, True)
    W, V = ref.random_model(1, 4, 3, 2, dt), ref.random_model(2, 3, 1, 2, dt, True)
    assert fw.fw_norm(G, W, output_weight=V) == approx(ref.norm(G, W, V), rel=1e-9)
    peak = control.linfnorm(V * G * W)[0]
    assert fw.fw_norm(G, W, output_weight=V, p="inf") == approx(peak, rel=1e-8)


@pytest.mark.parametrize("damping", [1e-9, 1e-3, 0.3])
@pytest.mark.parametrize("rate", [1e-7, 1.0, 1e7])
def test_a_resonance(damping, rate):
    G = control.tf(rate**2, [1, 2 * damping * rate, rate**2])
    assert fw.fw_norm(G) == approx(np.sqrt(rate / 4 / damping), rel=1e-6)
    assert fw.fw_norm(G, p=np.inf) == approx(0.5 / damping / np.sqrt(1 - damping**2), rel=1e-6)


@pytest.mark.parametrize(
    ("G", "p"), [(1 / s, 2), (1 / (s - 1), 2), (1 / (s - 1), "inf"), (s / (s + 1), 2), (3.0, 2)]
)
def test_infinite_norms(G, p):
    assert fw.fw_norm(G, p=p) == np.inf


def test_a_weight_can_cancel_an_integrator():
    assert fw.fw_norm(1 / s, s / (s + 2)) == approx(0.5)


def test_a_feedthrough_of_rounding_size_is_none():
    assert fw.fw_norm(control.ss(-1, 1, 1, 1e-17)) == approx(np.sqrt(0.5))


def test_relative_errors_leave_out_what_has_no_norm():
    G, rest = 1 / (s + 1), 5 + 1 / s
    assert fw.fw_error(G + rest, 0.75 * G + rest) == approx(0.25)
    assert fw.fw_error(G + rest, 0.75 * G + rest, p="inf") == approx(0.25 / 6)
    assert fw.fw_error(G + rest, G + 5 + 1.01 / s) == np.inf
    assert fw.fw_error(G + rest, G + 1 / s) == np.inf
    assert fw.fw_error(G, 0.5 * G, relative=False) == approx(np.sqrt(0.125))


def test_a_tiny_difference_is_not_noise():
    G = ref.random_model(3, 12)
    assert fw.fw_error(G, (1 + 1e-11) * G) == approx(1e-11, rel=1e-3)


def test_the_reported_peak_error():
    G, W = ref.random_model(4, 10, 2, 2, 0.2), fw.lowpass_weight(2.0, 2, channels=2, dt=0.2)
    Gr, info = fw.fw_h2_reduce(G, 3, W, return_info=True)
    expected = control.linfnorm((G - Gr) * W)[0] / control.linfnorm(G * W)[0]
    assert info.hinf_error == approx(expected, rel=1e-7)
    assert fw.fw_error(G, Gr, W, p="inf") == approx(expected, rel=1e-7)
