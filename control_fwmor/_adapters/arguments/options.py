"""Checks of the options of the public functions."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import control
import numpy as np

from ..._linalg.panels import WHOLE_AXIS, Band
from ..._linalg.realization import Array
from ..._methods.modes import Modes
from ..._methods.starts import NAMES
from ..._problem.measures.weighted_norm import to_image
from ..models.measured import AT_NYQUIST
from ..models.system import System, as_system

# Shifts that were computed are real, or conjugate, to these shares of their size.
_REAL_SHIFT, _CONJUGATE_SHIFTS = 1e-12, 1e-8


def choice(value: Any, argument: str, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in options:
        raise ValueError(f"`{argument}` is {value!r}. Choose from {', '.join(map(repr, options))}.")
    return value.lower()


def feedback_sign(sign: Any) -> float:
    if isinstance(sign, bool) or not isinstance(sign, Real) or abs(sign) != 1:
        raise ValueError(f"`sign` is {sign!r}. Give -1 for negative feedback or +1 for positive.")
    return float(sign)


def whole_number(value: Any, argument: str, least: int = 0) -> int:
    is_whole = isinstance(value, Integral) or isinstance(value, Real) and float(value).is_integer()
    if isinstance(value, bool) or not is_whole:
        raise TypeError(f"`{argument}` must be a whole number, not {value!r:.60}.")
    if value < least:
        raise ValueError(f"`{argument}` is {value}. Give {least} or more.")
    return int(value)


def real_number(value: Any, argument: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{argument}` must be a real number, not {value!r:.60}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"`{argument}` is {value}. Give a finite number.")
    return float(value)


def positive_number(value: Any, argument: str) -> float:
    if (number := real_number(value, argument)) <= 0:
        raise ValueError(f"`{argument}` is {value}. Give a number above zero.")
    return number


def checked_norm(p: Any) -> float:
    if np.ndim(p) or p not in (2, "inf", np.inf):
        raise ValueError(f'`p` is {p!r}. Give 2 for the H2 norm or "inf" for H-infinity.')
    return 2 if p == 2 else np.inf


def checked_name(name: Any) -> str | None:
    if not isinstance(name, str | None):
        raise TypeError(f"`name` must be a string, not {name!r:.60}.")
    return name


def checked_orders(orders: Any, rtol: Any, may_gain: bool) -> tuple[list[int] | None, bool]:
    """Return the orders, or None for `rtol`, and whether the caller gave a sequence.

    Where a reduced model `may_gain` on the full one, `rtol` can be zero or negative.
    """
    if orders is None and rtol is None:
        raise ValueError(
            "neither `orders` nor `rtol` was given. Pass the order that you want, or a relative "
            "error such as rtol=0.05."
        )
    if orders is None:
        if not (may_gain and real_number(rtol, "rtol") > -1):
            positive_number(rtol, "rtol")
        return None, False
    if rtol is not None:
        raise ValueError("`orders` and `rtol` were both given. Pass one: `rtol` chooses the order.")
    if isinstance(orders, control.InputOutputSystem):
        raise TypeError("`orders` is a model. The order comes second, and the weight third.")
    orders = orders.tolist() if isinstance(orders, np.ndarray) else orders
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        return [whole_number(orders, "orders")], False
    listed = [whole_number(order, "orders") for order in orders]
    if not listed:
        raise ValueError("`orders` is empty. Give at least one order.")
    return listed, True


def checked_band(band: Any, period: float | None) -> Band:
    """Return a band on the axis of the continuous image; `period` is None if continuous."""
    if band is None:
        return WHOLE_AXIS
    edges = list(band) if isinstance(band, Iterable) and np.ndim(band) == 1 else []  # type: ignore[arg-type]
    if len(edges) != 2 or not all(isinstance(edge, Real) for edge in edges):
        raise TypeError(f"`band` must be two frequencies (low, high) in rad/s, not {band!r:.60}.")
    low, high = map(float, edges)
    if not 0 <= low < high:
        raise ValueError(
            f"`band` is ({low:g}, {high:g}). Give (low, high) in rad/s with 0 <= low < high; "
            "`high` may be infinite."
        )
    if period is None:
        return low, high
    nyquist = np.pi / period
    if low >= nyquist:
        raise ValueError(
            f"`band` starts at {low:g}, but a discrete response ends at the Nyquist frequency, "
            f"{nyquist:.4g}. Give lower frequencies."
        )
    is_open = high >= nyquist * (1 - AT_NYQUIST)
    low, high = to_image(np.minimum([low, high], nyquist) * period, discrete=True).tolist()
    return low, np.inf if is_open else high


def checked_alpha(alpha: Any, discrete: bool) -> float | None:
    if alpha is None:
        return None
    alpha = real_number(alpha, "alpha")
    if not (0 <= alpha <= 1 if discrete else alpha <= 0):
        allowed = "a radius from 0 to 1" if discrete else "a real part of 0 or less"
        raise ValueError(
            f"`alpha` is {alpha:g}, but unstable poles have no H2 norm and are always kept. "
            f"Give {allowed}."
        )
    return alpha


def checked_init(init: Any, shape: tuple[int, int]) -> str | System | Modes | None:
    """Sort a start into a name, a model, or shifts with directions."""
    if init is None or isinstance(init, str):
        return None if init is None else choice(init, "init", NAMES)
    if isinstance(init, tuple) and len(init) == 3 and np.ndim(init[0]) == 1:
        return _interpolation_data(*init, shape)
    if isinstance(init, tuple | list | np.ndarray):
        count = len(init) if np.ndim(init[0] if len(init) else []) == 0 else -1
        if count < 0:
            raise TypeError("`init` must be a name, a model, shifts, or a tuple (shifts, b, c).")
        outputs, inputs = shape
        return _interpolation_data(init, np.ones((count, inputs)), np.ones((count, outputs)), shape)
    return as_system(init, "init")


def _interpolation_data(shifts: Any, b: Any, c: Any, shape: tuple[int, int]) -> Modes:
    shifts = np.array(shifts, dtype=complex)
    B, C = _directions(b, "b", len(shifts), shape[1]), _directions(c, "c", len(shifts), shape[0])
    if not all(np.isfinite(M).all() for M in (shifts, B, C)):
        raise ValueError("`init` has NaN or Inf. Give finite shifts and directions.")
    shifts.imag[np.abs(shifts.imag) <= _REAL_SHIFT * np.abs(shifts)] = 0
    upper, lower = shifts[shifts.imag > 0], shifts[shifts.imag < 0].conj()
    gaps = np.abs(upper[:, None] - lower).min(axis=1, initial=np.inf)
    unmatched = gaps > _CONJUGATE_SHIFTS * np.abs(upper)
    if len(upper) != len(lower) or unmatched.any():
        raise ValueError(
            "the shifts of `init` are not closed under conjugation, so the model would be "
            "complex. List the conjugate of every complex shift."
        )
    real, kept = shifts.imag == 0, shifts.imag >= 0
    B[real], C[real] = B[real].real, C[real].real
    if not (B.any(axis=1).all() and C.any(axis=1).all()):
        raise ValueError("a direction of `init` is zero. Give each shift a direction on each side.")
    return Modes(shifts[kept], B[kept], C[kept])


def _directions(values: Any, letter: str, count: int, width: int) -> Array:
    M = np.array(values, dtype=complex)
    if M.shape not in ((count, width), (width, count)) and (M.shape, width) != ((count,), 1):
        raise control.ControlDimension(
            f"the directions `{letter}` of `init` have shape {M.shape}. Give one row for each "
            f"shift: {count} x {width}."
        )
    return M if M.shape == (count, width) else M.T.reshape(count, width)
