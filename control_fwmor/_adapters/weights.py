"""Butterworth weights."""

from __future__ import annotations

import math
from numbers import Integral, Real

import control
import numpy as np

from .._linalg.realization import Realization, on_every_channel, to_discrete
from .._linalg.transfer.butterworth import bandpass_sections, highpass_sections, lowpass_sections
from .._linalg.transfer.sections import cascade
from .._problem.measures.weighted_norm import to_image
from .models.accepted import Order, Timebase
from .models.export import state_space
from .models.matrices import checked_dt


def bandpass_weight(
    low: float, high: float, order: Order = 4, channels: Order = 1, dt: Timebase = 0
) -> control.StateSpace:
    """Build a Butterworth band-pass weight.

    The gain is 1 inside the band and ``1 / sqrt(2)`` at its edges.

    Parameters
    ----------
    low, high : float
        The edges of the band, in rad/s.
    order : int, optional
        The gain falls by ``20 * order`` dB a decade on either side.
    channels : int, optional
        The number of inputs and outputs, each with the same filter.
    dt : float or True, optional
        0 for continuous time (the default), or the sampling period; True counts as 1.
        A discrete filter is the bilinear transform, prewarped to keep the edges, which
        must lie below ``pi / dt``.

    Returns
    -------
    control.StateSpace
        With ``2 * order`` states for each channel.

    See Also
    --------
    lowpass_weight, highpass_weight

    Examples
    --------
    >>> import control_fwmor as fw
    >>> W = fw.bandpass_weight(1, 100, order=3)
    >>> W.nstates, abs(W([1j, 10j, 100j])).round(3).tolist()
    (6, [0.707, 1.0, 0.707])
    """
    dt = checked_dt(dt)
    edges = _warped(low, "low", dt), _warped(high, "high", dt)
    if low >= high:
        raise ValueError(f"the band from {low:g} to {high:g} is empty. Give `low` below `high`.")
    return _weight(bandpass_sections(*edges, _count(order, "order")), channels, dt)


def lowpass_weight(
    cutoff: float, order: Order = 4, channels: Order = 1, dt: Timebase = 0
) -> control.StateSpace:
    """Build a Butterworth low-pass weight.

    Parameters
    ----------
    cutoff : float
        The frequency in rad/s at which the gain has fallen from 1 to ``1 / sqrt(2)``.
    order, channels, dt : optional
        As in `bandpass_weight`.

    Returns
    -------
    control.StateSpace
        With `order` states for each channel.

    Examples
    --------
    >>> import control_fwmor as fw
    >>> W = fw.lowpass_weight(10, order=2)
    >>> abs(W([0, 10j, 100j])).round(3).tolist()
    [1.0, 0.707, 0.01]
    """
    dt = checked_dt(dt)
    sections = lowpass_sections(_warped(cutoff, "cutoff", dt), _count(order, "order"))
    return _weight(sections, channels, dt)


def highpass_weight(
    cutoff: float, order: Order = 4, channels: Order = 1, dt: Timebase = 0
) -> control.StateSpace:
    """Build a Butterworth high-pass weight.

    Parameters
    ----------
    cutoff : float
        The frequency in rad/s at which the gain, which rises to 1, is ``1 / sqrt(2)``.
    order, channels, dt : optional
        As in `bandpass_weight`.

    Returns
    -------
    control.StateSpace
        With `order` states for each channel.

    Examples
    --------
    >>> import control_fwmor as fw
    >>> W = fw.highpass_weight(10, order=2)
    >>> abs(W([1j, 10j, 1000j])).round(3).tolist()
    [0.01, 0.707, 1.0]
    """
    dt = checked_dt(dt)
    sections = highpass_sections(_warped(cutoff, "cutoff", dt), _count(order, "order"))
    return _weight(sections, channels, dt)


def _weight(sections: list[Realization], channels: Order, dt: Timebase) -> control.StateSpace:
    if dt:
        sections = [to_discrete(section) for section in sections]
    return state_space(on_every_channel(cascade(sections), _count(channels, "channels")), dt)


def _warped(edge: float, argument: str, dt: Timebase) -> float:
    """Return the continuous frequency that ``z = (1 + s) / (1 - s)`` takes to `edge`."""
    if not isinstance(edge, Real):
        raise TypeError(f"`{argument}` is of type {type(edge).__name__}. Give a number, in rad/s.")
    edge = float(edge)
    if not 0 < edge < math.inf:
        instead = {"low": "lowpass_weight", "high": "highpass_weight"}.get(argument)
        raise ValueError(
            f"`{argument}` is {edge:g}. Give a positive, finite frequency in rad/s"
            + (f", or use `{instead}` for a band without that edge." if instead else ".")
        )
    if not dt:
        return edge
    if edge >= math.pi / dt:
        raise ValueError(
            f"`{argument}` is {edge:g} rad/s, not below the Nyquist frequency pi / dt = "
            f"{math.pi / dt:g} rad/s. Lower it, or sample faster."
        )
    return float(to_image(np.array(edge * dt), discrete=True))


def _count(value: Order, argument: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{argument}` is {value!r}. Give an integer.")
    if value < 1:
        raise ValueError(f"`{argument}` is {value}. Give 1 or more.")
    return int(value)
