"""Tell cheaply whether a reduced controller keeps the loop stable, and its sensitivity peak low.

With the loop gain of the controller's error, ``L = sign S P (Kr - K)``, the reduced loop has
the sensitivity ``(I - L)^-1 S``. So one table of the full loop serves every `Kr`.

Between two frequencies over which the phase of its poles advances by `h`, a rational function
cannot peak higher than ``1 / cos(h / 2)`` times the larger sample (Bernstein's inequality).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._linalg.dense.schur import eigenvalues, response, schur_form
from ..._linalg.quadrature import largest_gains, resolving_frequencies
from ..._linalg.realization import EPS, Array, Realization, disc_to_plane, plane_to_disc
from .loop import Loop

# How many times the full loop's peak a reduced one may have.
MOST_GROWTH = 2.0
# Up to this growth on the table the true one is below that.
_CLEARLY_LESS = 1.6
# Where `L` is below this it cannot raise `S` by that much, and the table may be coarse.
_SMALL_GAIN = 1 - 1 / MOST_GROWTH
# Up to this peak of `L` the loop is stable, and its poles stay near enough for the same table.
_SAFE_GAIN = 0.75
# The advance of phase between neighbours of a fine table, and the attempts to reach that.
_FINE_STEP, _REFINEMENTS = np.pi / 4, 4
# A pole this near to one of the full loop, as a share of its decay, is resolved along with it.
_NEARBY = 0.2
# Up to this many states of the full loop, a reduced one's eigenvalues cost less than the table.
_FEW_STATES = 200
# A pole this near the axis, relative to the fastest, is left to the loop's own test.
_CLEAR_DECAY = np.sqrt(EPS)


class _Table(NamedTuple):
    """The full loop at ascending frequencies, with the phase of its poles."""

    omega: Array
    phase: Array
    SP: Array
    S: Array
    K: Array


class SensitivityWatch:
    """Screens loops on a table, and takes exact poles and peaks only where that leaves a doubt."""

    def __init__(self, full: Loop) -> None:
        self.full = full
        self._verdicts: dict[Loop, bool] = {}
        self._small_gains: dict[Loop, bool] = {}
        self._latest: tuple[Loop, _Table, Array, Array] | None = None

    def is_stable(self, reduced: Loop) -> bool:
        return self._has_small_gain(reduced) or reduced.stable

    def is_doubled(self, reduced: Loop) -> bool:
        if reduced not in self._verdicts:
            self._verdicts[reduced] = self._is_doubled(reduced)
        return self._verdicts[reduced]

    def least_peak(self, reduced: Loop) -> float:
        """Return a lower bound on the sensitivity peak of a stable loop."""
        L, gains = self._loop_gains(reduced)
        large = gains > _SMALL_GAIN
        changed = np.linalg.solve(np.eye(L.shape[1]) - L[large], self._table.S[large])
        return float(largest_gains(changed).max(initial=0.0))

    def _is_doubled(self, reduced: Loop) -> bool:
        if not self._has_small_gain(reduced):
            if not reduced.stable:
                return True
            poles = self._continuous(reduced.poles)
            distance = np.abs(poles[:, None] - self._poles).min(axis=1, initial=np.inf)
            self._resolve(reduced, poles[distance > _NEARBY * np.abs(poles.real)])
        if self.least_peak(reduced) <= _CLEARLY_LESS * self._rough_peak:
            return False
        return reduced.sensitivity_peak > MOST_GROWTH * self.full.sensitivity_peak

    def _has_small_gain(self, reduced: Loop) -> bool:
        """Tell whether the small-gain theorem shows a large loop to be stable."""
        if len(self._poles) <= _FEW_STATES or self.full.controller_parts.kept.order:
            return False
        if reduced not in self._small_gains:
            poles = np.linalg.eigvals(reduced.controller.A).astype(complex)
            is_stable = np.all(reduced.margins(poles) > _CLEAR_DECAY * np.abs(poles).max(initial=0))
            self._small_gains[reduced] = bool(
                is_stable
                and self._loop_gains(reduced)[1].max() <= _SAFE_GAIN
                and self._resolve(reduced, self._continuous(poles)) <= _SAFE_GAIN
            )
        return self._small_gains[reduced]

    def _resolve(self, reduced: Loop, poles: Array) -> float:
        """Refine the table where `L` is large, for the full loop's poles and these.

        Return a bound on the peak of `L`, which holds if it has no other poles.
        """
        for left in range(_REFINEMENTS, -1, -1):
            omega, gains = self._table.omega, np.pad(self._loop_gains(reduced)[1], 1)
            phase = self._table.phase + _phase(poles, omega)
            # The outer intervals reach to the mirror images of the first and last frequency.
            last = np.pi * (len(self._poles) + len(poles)) - phase[-1]
            steps = np.diff(phase, prepend=-phase[0], append=last)
            bounds = (np.maximum(gains[:-1], gains[1:]) + EPS) / np.cos(
                np.minimum(steps, np.pi) / 2
            )
            coarse = (steps > _FINE_STEP) & (bounds > _SMALL_GAIN)
            if not left or not coarse.any():
                break
            own = resolving_frequencies(poles, 3)
            # Finer than needed, so that the next controller finds the work done.
            parts = np.ceil(3 * np.minimum(steps, np.pi) / _FINE_STEP).astype(int)
            between = [
                np.geomspace(omega[k - 1], omega[k], parts[k] + 1)[1:-1]
                for k in np.flatnonzero(coarse[1:-1]) + 1
            ]
            more = self._sampled(np.concatenate([own[coarse[omega.searchsorted(own)]], *between]))
            ascending = np.append(omega, more.omega).argsort()
            self._table = _Table(
                *(np.concatenate(pair)[ascending] for pair in zip(self._table, more, strict=True))
            )
        return float(bounds.max())

    def _loop_gains(self, reduced: Loop) -> tuple[Array, Array]:
        """Return `L` on the table and its gains, of which the small ones may be too high."""
        table = self._table
        if not self._latest or self._latest[0] is not reduced or self._latest[1] is not table:
            L = reduced.sign * table.SP @ (self._values(reduced.controller, table.omega) - table.K)
            gains = np.nan_to_num(np.linalg.norm(L, axis=(1, 2)), nan=np.inf)
            doubtful = (gains > _SMALL_GAIN) & (gains < np.sqrt(L.shape[1]))
            gains[doubtful] = largest_gains(L[doubtful])
            self._latest = reduced, table, L, gains
        return self._latest[2:]

    @cached_property
    def _poles(self) -> Array:
        return eigenvalues(self.full.parts.stable.A)

    @cached_property
    def _table(self) -> _Table:
        # The reduced controllers tend to have their poles near those of the full one.
        poles = np.append(self._poles, eigenvalues(self.full.controller_parts.stable.A))
        poles = poles if len(poles) else -np.ones(1)
        # These two leave less than a fine step of phase outside.
        ends = np.array(
            [-poles.real.max() / (100 * len(poles)), np.abs(poles).max() * 100 * len(poles)]
        )
        return self._sampled(np.sort(np.append(resolving_frequencies(poles, 1), ends)))

    @cached_property
    def _rough_peak(self) -> float:
        return float(largest_gains(self._table.S).max())

    def _sampled(self, omega: Array) -> _Table:
        kept, stable = self.full.controller_parts[:2]
        SP, S = np.split(response(self.full.parts.stable, 1j * omega), [stable.shape[0]], axis=2)
        K = response(stable, 1j * omega) + self._values(kept, omega)
        return _Table(omega, _phase(self._poles, omega), SP, S, K)

    def _values(self, model: Realization, omega: Array) -> Array:
        s = 1j * omega
        return response(schur_form(model), plane_to_disc(s) if self.full.discrete else s)

    def _continuous(self, poles: Array) -> Array:
        return disc_to_plane(poles) if self.full.discrete else poles


def _phase(poles: Array, omega: Array) -> Array:
    return np.arctan2(omega[:, None] - poles.imag, -poles.real).sum(axis=1)
