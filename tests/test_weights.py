import control
import numpy as np
import pytest
import scipy.signal as signal
from numpy.testing import assert_allclose

import control_fwmor as fw


def response(W, points):
    identity = np.eye(W.nstates)
    return np.array([(W.C @ np.linalg.solve(s * identity - W.A, W.B) + W.D).item() for s in points])


def butterworth(ratio, order):
    return 1 / np.sqrt(1 + ratio ** (2 * order))


@pytest.mark.parametrize("order", [1, 2, 5, 15])
@pytest.mark.parametrize(
    ("low", "high"), [(1e-3, 0.7), (1e5, 1e8), (0.99, 1.01), (1, 3 + 8**0.5), (1e-7, 1e-6)]
)
def test_bandpass_far_into_the_stop_bands(low, high, order):
    W = fw.bandpass_weight(low, high, order)
    w = np.append(np.geomspace(low / 100, high * 1000, 40), np.geomspace(low, high, 9))
    expected = butterworth((w * w - low * high) / ((high - low) * w), order)
    assert W.nstates == 2 * order and not W.D.any()
    assert_allclose(abs(response(W, 1j * w)), expected, rtol=1e-9)
    assert W.poles().real.max() < 0
    assert not np.tril(W.A, -2).any() and abs(W.A).max() < 4 * high


@pytest.mark.parametrize("order", [1, 4, 15])
def test_lowpass_and_highpass(order):
    ratio = np.logspace(-3, 3, 25)
    low, high = (
        abs(response(build(50, order), 50j * ratio))
        for build in (fw.lowpass_weight, fw.highpass_weight)
    )
    assert_allclose(low, butterworth(ratio, order), rtol=1e-11)
    assert_allclose(high, butterworth(1 / ratio, order), atol=1e-13, rtol=1e-11)


@pytest.mark.parametrize("dt", [0.01, True])
@pytest.mark.parametrize(
    ("kind", "edges"), [("lowpass", [0.3]), ("highpass", [3.0]), ("bandpass", [1e-3, 1.0])]
)
def test_discrete_filters_are_those_of_scipy(kind, edges, dt):
    W = getattr(fw, f"{kind}_weight")(*np.divide(edges, dt), 7, 1, dt)
    zpk = signal.butter(7, np.squeeze(edges) / np.pi, kind, output="zpk")
    angles, expected = signal.freqz_zpk(*zpk, np.geomspace(1e-4, 3.1, 40))
    assert W.dt == dt and (W.dt is True) == (dt is True)
    assert_allclose(response(W, np.exp(1j * angles)), expected, atol=1e-10)


def test_every_channel_has_the_same_filter():
    W = fw.bandpass_weight(1, 10, 2, 3)
    assert type(W) is control.StateSpace and W.nstates == 12
    s = 2j
    ratio = (s * s + 10) / (9 * s)
    assert_allclose(W(s), np.eye(3) / (ratio**2 + np.sqrt(2) * ratio + 1), atol=1e-14)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"low": 10}, ValueError, "empty"),
        ({"low": 0}, ValueError, "lowpass_weight"),
        ({"high": np.inf}, ValueError, "highpass_weight"),
        ({"high": np.nan}, ValueError, "`high` is nan"),
        ({"low": [1, 2]}, TypeError, "`low`"),
        ({"order": 0}, ValueError, "`order` is 0"),
        ({"order": 2.5}, TypeError, "integer"),
        ({"channels": 0}, ValueError, "`channels` is 0"),
        ({"dt": -1}, ValueError, "`dt`"),
        ({"high": np.pi, "dt": True}, ValueError, "Nyquist"),
    ],
)
def test_refusals(change, error, words):
    with pytest.raises(error, match=words):
        fw.bandpass_weight(**{"low": 1, "high": 10, **change})
