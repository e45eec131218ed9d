"""Starts for measured data, by relaxed vector fitting (Gustavsen and Semlyen; Gustavsen)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.dense.schur import triangular_factor
from .._linalg.realization import EPS, Array, Realization, static_gain, total
from .modes import Modes, mirrored

_RELOCATIONS = 12
# The damping of the first poles: light, so that each sees its own stretch of the data.
_FIRST_DAMPING_RATIO = 0.02
# Channels beyond this many are mixed into as many, which hold the same poles.
_MOST_CHANNELS = 9
# Poles that have moved by less than this share have settled.
_SETTLED = 1e-9


class _Group(NamedTuple):
    """Channels side by side, each weighted by the column `weight` times its one of the `gains`."""

    channels: Array
    weight: Array
    gains: Array


def vector_fit(omega: Array, values: Array, weights: Array, count: int) -> Realization:
    """Return a stable model with `count` distinct poles, each with a residue of full rank.

    `weights` has a row for each frequency and a column for each channel, as `values` flattened.
    """
    points, channels = 1j * omega, values.reshape(len(omega), -1)
    poles = _first_poles(omega[omega > 0], count)
    mixed = _grouped(*_fewer_channels(channels, weights))
    fits = []
    for _ in range(_RELOCATIONS if count else 0):
        before, poles = poles, _relocated(poles, points, mixed)
        fits.append((_residues(poles, points, mixed)[1], poles))
        moves = np.abs(poles.shifts[:, None] - before.shifts).min(axis=1)
        if np.all(moves <= _SETTLED * np.abs(poles.shifts)):
            break
    poles = min(fits, key=lambda fit: fit[0])[1] if fits else poles
    coefficients = _residues(poles, points, _grouped(channels, weights))[0]
    return _realized(poles, coefficients.reshape(-1, *values.shape[1:]))


def _first_poles(omega: Array, count: int) -> Modes:
    """Spread pairs over the data, halfway between a logarithmic scale and the data's own."""
    places = (np.arange(count // 2) + 0.5) / max(count // 2, 1)
    logarithms = np.log(omega)
    centres = np.quantile(logarithms, places) + logarithms[0] + places * np.ptp(logarithms)
    pairs = np.exp(centres / 2) * (_FIRST_DAMPING_RATIO + 1j)
    return _unit_modes(np.append(pairs, [np.exp(logarithms.mean())] * (count % 2)))


def _unit_modes(shifts: Array) -> Modes:
    ones = np.ones((len(shifts), 1), dtype=complex)
    return Modes(shifts, ones, ones)


def _basis(poles: Modes, points: Array) -> Array:
    """Return ``(sI - A)^-1 B`` of the real modal form, and a constant, at each point."""
    above, below = 1 / (points + poles.shifts[:, None]), 1 / (points + poles.shifts.conj()[:, None])
    both = np.stack([(above + below) / 2, (above - below) / 2j], axis=1)
    states = both[np.column_stack([np.ones_like(poles.is_pair), poles.is_pair])]
    return np.vstack([states, np.ones(len(points))]).T


def _real(M: Array) -> Array:
    return np.concatenate([M.real, M.imag])


def _solved(M: Array, rhs: Array) -> Array:
    sizes = np.linalg.norm(M, axis=0)
    sizes[sizes == 0] = 1.0
    solution = la.lstsq(M / sizes, rhs, len(M) * EPS, check_finite=False, lapack_driver="gelsy")[0]
    return (solution.T / sizes).T


def _grouped(channels: Array, weights: Array) -> list[_Group]:
    """Gather channels whose weights are in proportion: they share their factorisations."""
    gains, common = np.linalg.norm(weights, axis=0), np.linalg.norm(weights, axis=1)
    common /= np.linalg.norm(common) or 1.0
    if np.allclose(np.outer(common, gains), weights, rtol=_SETTLED, atol=0):
        return [_Group(channels, common[:, None], gains)]
    return [_Group(channels[:, [k]], weights[:, [k]], np.ones(1)) for k in range(len(gains))]


def _relocated(poles: Modes, points: Array, groups: list[_Group]) -> Modes:
    """Fit ``sigma H`` and `sigma` with the same poles; the zeros of `sigma` are the next ones."""
    basis, rows, squares = _basis(poles, points), [], 0.0
    for channels, weight, gains in groups:
        Q, weighted = np.linalg.qr(_real(weight * basis))[0], weight * channels * gains
        squares += float(np.linalg.norm(weighted)) ** 2
        for values in weighted.T:
            products = _real(values[:, None] * basis)
            rows.append(triangular_factor(products - Q @ (Q.T @ products)))
    # The mean of `sigma` is one, which leaves its limit at infinity free.
    scale = np.sqrt(squares) or 1.0
    system = np.vstack([*rows, scale * basis.real.mean(axis=0)])
    *residues, limit = _solved(system, scale * (np.arange(len(system)) == len(system) - 1))
    A, B = poles.state_matrix(), poles.real_rows(poles.B)
    zeros = np.linalg.eigvals(A - B * residues / (limit if abs(limit) > EPS**0.5 else EPS**0.5))
    return _unit_modes(mirrored(-zeros[zeros.imag <= 0] + 0j))


def _residues(poles: Modes, points: Array, groups: list[_Group]) -> tuple[Array, float]:
    """Return the best coefficients of `_basis` for each channel, and their squared error."""
    basis, columns, squares = _basis(poles, points), [], 0.0
    for channels, weight, gains in groups:
        columns.append(_solved(_real(weight * basis), _real(weight * channels)))
        squares += float(np.linalg.norm(weight * (basis @ columns[-1] - channels) * gains)) ** 2
    return np.hstack(columns), squares


def _fewer_channels(channels: Array, weights: Array) -> tuple[Array, Array]:
    if channels.shape[1] <= _MOST_CHANNELS:
        return channels, weights
    gains = np.linalg.norm(weights, axis=0)
    common = np.linalg.norm(weights / np.where(gains > 0, gains, 1.0), axis=1, keepdims=True)
    # A value that has no weight may be anything, and must not be mixed in.
    common *= (weights > 0)[:, gains > 0].all(axis=1, keepdims=True)
    mixes = np.linalg.svd(_real(common * channels * gains), full_matrices=False)[2][:_MOST_CHANNELS]
    return channels * gains @ mixes.T, np.repeat(common, len(mixes), axis=1)


def _realized(poles: Modes, coefficients: Array) -> Realization:
    """Repeat the poles for each channel of the narrower side."""
    outputs, inputs = coefficients.shape[1:]
    if inputs > outputs:
        return _realized(poles, coefficients.swapaxes(1, 2)).transposed()
    A, B, none = poles.state_matrix(), poles.real_rows(poles.B), np.zeros((outputs, inputs))
    columns = [
        Realization(A, B * unit, coefficients[:-1, :, k].T, none)
        for k, unit in enumerate(np.eye(inputs))
    ]
    return total(static_gain(coefficients[-1]), *columns)
