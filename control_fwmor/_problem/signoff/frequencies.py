"""Responses, grids and true peaks, with every frequency in rad/s.

A `period` of zero stands for continuous time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..._linalg.dense.scaling import balancing_units, equilibrated
from ..._linalg.dense.schur import BATCH_ENTRIES, eigenvalues, response, schur_form
from ..._linalg.panels import band_rule
from ..._linalg.quadrature import zoomed_peak
from ..._linalg.realization import EPS, Array, Realization

# A sum over the poles is used while rounding moves each by less than this share of its decay.
_MODAL_ACCURACY = 1e-7
# The error of an integral falls fourteenfold with each node of a panel.
_NODES_PER_PANEL = 6
# On such panels a peak is sampled to a few percent, so lower samples are not on the highest.
_SLACK = 0.1
# Of a level stretch a few peaks will do.
_ZOOMS, _MOST_PEAKS = 2, 12
# This far beyond the fastest pole a gain has reached its limit.
_FLAT_BEYOND = 1e4


def nyquist_frequency(period: float) -> float:
    return np.pi / period if period else np.inf


def continuous_poles(poles: Array, period: float) -> Array:
    """Return ``log(z) / period`` for discrete poles; one at zero decays within a sample."""
    poles = np.asarray(poles, dtype=complex)
    return np.log(np.where(np.abs(poles) < EPS, EPS, poles)) / period if period else poles


class FrequencyResponse:
    """A model as a function of frequency: a sum over its poles, or else solves on a Schur form.

    Attributes
    ----------
    poles : ndarray
        In continuous time.
    """

    def __init__(self, model: Realization, period: float) -> None:
        self.period, self.D = period, model.D
        # Fast sampling leaves all information in A - I.
        model = model.shifted(-float(period > 0))
        self._modes = _modal_form(model, period > 0)
        if self._modes is None:
            self._schur = schur_form(equilibrated(model))
        poles = eigenvalues(self._schur.A) if self._modes is None else self._modes[0]
        self.poles = continuous_poles(poles + (period > 0), period)

    def __call__(self, omega: Array) -> Array:
        points = np.expm1(1j * omega * self.period) if self.period else 1j * omega
        if self._modes is None:
            return response(self._schur, points)
        poles, residues = self._modes
        batches = np.array_split(points, 1 + len(points) * len(poles) // BATCH_ENTRIES)
        values = np.concatenate([(1 / (batch[:, None] - poles)) @ residues for batch in batches])
        return values.reshape(len(points), *self.D.shape) + self.D


def _modal_form(model: Realization, discrete: bool) -> tuple[Array, Array] | None:
    """Return the poles and their flattened residues, unless they are ill-conditioned."""
    if not model.order:
        return np.zeros(0, dtype=complex), np.zeros((0, model.D.size))
    A, B, C, _ = model.with_state_units(balancing_units(model.A))
    poles, right = np.linalg.eig(A)
    try:
        left = np.linalg.inv(right)
    except np.linalg.LinAlgError:
        return None
    decays = np.abs(1 - np.abs(1 + poles) if discrete else poles.real)
    shifts = EPS * np.abs(A).max() * np.abs(left).sum(axis=1)
    if not np.all(shifts < _MODAL_ACCURACY * decays):
        return None
    residues = (C @ right).T[:, :, None] * (left @ B)[:, None]
    return poles.astype(complex), residues.reshape(len(A), -1)


def resolving_rule(
    poles: Array, period: float, top: float = np.inf, nodes: int = _NODES_PER_PANEL
) -> tuple[Array, Array]:
    """Return frequencies from zero to `top` that resolve these poles, and quadrature weights.

    The weights give ``1 / pi`` times an integral, and are zero at the two ends.
    """
    top = min(top, nyquist_frequency(period))
    # Discrete poles near zero are delays, which ripple evenly over all frequencies.
    if period and (delays := int(np.sum(poles.real * period < -1))):
        spacing = np.pi / period / min(delays, len(poles) // 2 + 1)
        poles = np.append(poles, -2 * spacing + 1j * np.arange(0, top, spacing))
    poles = np.minimum(-np.abs(poles.real), -(EPS**0.75) * np.abs(poles)) + 1j * poles.imag
    omega, weights = band_rule(poles, 0.0, top, nodes)
    end = top if np.isfinite(top) else _FLAT_BEYOND * omega[-1]
    return np.concatenate([[0.0], omega, [end]]), np.concatenate([[0.0], weights, [0.0]])


class Peak:
    """The highest of some `gains` on a grid, refined on demand if there is a function for them."""

    def __init__(
        self, omega: Array, gains: Array, function: Callable[[Array], Array] | None = None
    ) -> None:
        self._omega, self._function = omega, function
        self._gains = np.where(np.isnan(gains), np.inf, gains)
        self.sampled = float(self._gains.max())

    @classmethod
    def infinite(cls) -> Peak:
        return cls(np.zeros(1), np.full(1, np.inf))

    @cached_property
    def height(self) -> float:
        if self._function is None or not 0 < self.sampled < np.inf:
            return self.sampled
        zoomed = zoomed_peak(self._function, self._omega, self._gains, _SLACK, _ZOOMS, _MOST_PEAKS)
        return max(zoomed, self.sampled)


def highest(peaks: Sequence[Peak]) -> tuple[float, int]:
    """Return the height and the index of the highest peak; only those that may be are refined."""
    least = (1 - _SLACK) * max(peak.sampled for peak in peaks)
    heights = [peak.height if peak.sampled >= least else 0.0 for peak in peaks]
    return max(heights), int(np.argmax(heights))
