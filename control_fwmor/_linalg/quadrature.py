"""Exact quadrature, and peak finding, for rational functions with known poles.

Let ``phase(w) = sum(arg(jw - pole))`` over N stable poles. The N frequencies at
which it is an odd multiple of pi/2, with weights ``1 / (2 phase'(w))``, integrate
``f conj(g) / (2 pi)`` exactly for all strictly proper `f` and `g` with those poles
(rational Szego quadrature). An H2 norm is then a sum of squares of pointwise
values, which stays accurate where a difference of squared norms is noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .realization import EPS, Array

# Entries of a (frequencies x poles) table that stay in the cache.
_BATCH = 30_000
# The miss in phase at which a node gets its last Newton step, which squares it to rounding.
_NODE_PHASE = 1e-9
# The same for a grid, whose steps of phase need only be about equal.
_GRID_PHASE = 1e-2
# This far beyond the poles a gain has its limit to rounding, as it is even in the frequency.
_FLAT_BEYOND = 1e8
# Across a sharp resonance, no frequency meets a phase better than its own rounding allows.
_FREQUENCY_ROUNDING = 4 * EPS
# Even bisection alone narrows a bracket to rounding in fewer steps.
_MOST_STEPS = 100
# Samples this far below the highest may still lie on the highest peak; see `peak_gain`.
_FIRST_SLACK = 0.2
# These leave a peak's height a miss of some 1e-12.
_ZOOMS = 9


class Phase:
    """The phase of a stable real polynomial along the imaginary axis."""

    def __init__(self, poles: Array) -> None:
        self.poles = poles[poles.imag >= 0]
        self.is_pair = (self.poles.imag > 0).astype(float)
        decay = np.abs(self.poles.real)
        self.constant = np.where(self.is_pair, np.abs(self.poles) ** 2, decay)
        self.linear = np.where(self.is_pair, 2 * decay, 1.0)

    def __call__(self, omega: Array) -> tuple[Array, Array]:
        """Return the phase and its derivative."""
        phase, slope = np.empty((2, len(omega)))
        batch = max(1, _BATCH // len(self.poles))
        for start in range(0, len(omega), batch):
            w = omega[start : start + batch, None]
            quadratic = w * w * self.is_pair
            x, y = self.constant - quadratic, w * self.linear
            phase[start : start + batch] = np.arctan2(y, x).sum(axis=1)
            quadratic += self.constant
            quadratic /= x * x + y * y
            slope[start : start + batch] = quadratic @ self.linear
        return phase, slope

    def solve(self, targets: Array, tolerance: float = _NODE_PHASE) -> Array:
        """Find where the phase takes each value, by Newton's method with brackets."""
        size, decay = np.abs(self.poles), np.abs(self.poles.real)
        margin = 100.0 * (len(targets) + len(size))
        low, high = decay.min() / margin, size.max() * margin
        sweep = np.geomspace(low, high, int(3 * np.log10(high / low)))
        grid = np.unique(np.concatenate([sweep, size + decay / 2, size - decay / 2]))
        table = np.maximum.accumulate(self(grid)[0])
        above = np.clip(np.searchsorted(table, targets), 1, len(grid) - 1)
        lower, upper = grid[above - 1], grid[above]
        omega = np.interp(targets, table, grid)
        active = np.arange(len(targets))
        for _ in range(_MOST_STEPS):
            w = omega[active]
            phase, slope = self(w)
            miss = phase - targets[active]
            lower[active] = np.where(miss < 0, w, lower[active])
            upper[active] = np.where(miss > 0, w, upper[active])
            newton = w - miss / slope
            inside = (newton >= lower[active]) & (newton <= upper[active])
            done = np.abs(miss) <= tolerance + _FREQUENCY_ROUNDING * w * slope
            halfway = np.where(done, w, np.sqrt(lower[active] * upper[active]))
            omega[active] = np.where(inside, newton, halfway)
            active = active[~done]
            if not len(active):
                break
        return omega


def exact_rule(poles: Array) -> tuple[Array, Array]:
    """Return points ``jw`` and weights with ``<f, g> = sum(weights * Re(f conj(g)))``.

    `f` and `g` are real and strictly proper, and `poles` lists the poles of
    both, with their conjugates and multiplicities.
    """
    # An even count keeps infinity from being a node.
    padding = 2 if not len(poles) else len(poles) % 2
    poles = np.append(poles, [-np.abs(poles).max() if len(poles) else -1.0] * padding)
    phase = Phase(poles)
    omega = phase.solve(np.pi * (np.arange(len(poles) // 2) + 0.5))
    return 1j * omega, 1 / phase(omega)[1]


def resolving_frequencies(poles: Array, per_pole: int) -> Array:
    """Return frequencies at equal steps of phase: dense wherever a response can change."""
    count = per_pole * len(poles)
    if count == 0:
        return np.zeros(0)
    return Phase(poles).solve(np.pi / (2 * per_pole) * (np.arange(count) + 0.5), _GRID_PHASE)


def largest_gains(values: Array) -> Array:
    """Return the largest singular value of each matrix in a stack."""
    if min(values.shape[1:]) == 1:
        return np.linalg.norm(values, axis=(1, 2))
    return np.linalg.svd(values, compute_uv=False)[:, 0]


def peak_gain(evaluate: Callable[[Array], Array], poles: Array) -> float:
    """Return the L-infinity norm of a proper function with poles off the axis.

    By Bernstein's inequality for rational functions, a gain falls from its highest
    peak no faster than the cosine of the phase. So samples a phase of pi/2 apart
    come within 30% of it. High stretches are sampled more densely, and their
    peaks are then zoomed in on.
    """
    size = np.abs(poles) if len(poles) else np.ones(1)
    low, high = size.min() / _FLAT_BEYOND, size.max() * _FLAT_BEYOND
    sweep = np.geomspace(low, high, int(2 * np.log10(high / low)))
    resolving = resolving_frequencies(poles, 3)

    def gains_at(omega: Array) -> Array:
        return largest_gains(evaluate(1j * omega))

    def high_stretches(slack: float) -> Array:
        return np.flatnonzero(np.maximum(gains[:-1], gains[1:]) >= (1 - slack) * gains.max())

    def merged(more: Array) -> tuple[Array, Array]:
        both, first = np.unique(np.append(omega, more), return_index=True)
        return both, np.append(gains, gains_at(more))[first]

    omega = np.union1d(sweep, resolving[1::3])
    gains = gains_at(omega)
    is_high = np.isin(omega.searchsorted(resolving) - 1, high_stretches(2 * _FIRST_SLACK))
    omega, gains = merged(np.setdiff1d(resolving[is_high], omega))
    # A low peak can hide between two samples of a slope, so all high stretches are sampled again.
    k = high_stretches(_FIRST_SLACK)
    omega, gains = merged(np.geomspace(omega[k], omega[k + 1], 5)[1:-1].ravel())
    return zoomed_peak(gains_at, omega, gains, _FIRST_SLACK, _ZOOMS)


def zoomed_peak(
    gains_at: Callable[[Array], Array],
    omega: Array,
    gains: Array,
    slack: float,
    zooms: int,
    most_peaks: int | None = None,
) -> float:
    """Zoom in on the peaks of a grid that are within the share `slack` of its highest.

    Each zoom cuts the miss of a peak's height sixteenfold.
    """
    padded = np.pad(gains, 1)
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    peaks = peaks[np.argsort(-gains[peaks])[:most_peaks]]
    left, right = omega[np.maximum(peaks - 1, 0)], omega[np.minimum(peaks + 1, len(omega) - 1)]
    heights, best = gains[peaks], gains.max()
    for _ in range(zooms):
        contenders = heights >= (1 - slack) * best
        grid = np.linspace(left[contenders], right[contenders], 9, axis=1)
        gains = gains_at(grid.ravel()).reshape(grid.shape)
        rows, top = np.arange(len(grid)), gains.argmax(axis=1)
        left, right = grid[rows, np.maximum(top - 1, 0)], grid[rows, np.minimum(top + 1, 8)]
        heights = gains[rows, top]
        best, slack = heights.max(initial=0.0), slack / 4
    return float(best)
