"""Realizations of matrices of proper rational functions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .realization import EPS, Array, Realization, static_gain, total
from .scaling import balancing_units, power_of_two

# A numerator and a denominator, in descending powers and without leading zeros.
Ratio = tuple[Array, Array]


def from_polynomials(entries: Sequence[Sequence[Ratio]]) -> Realization:
    """Realize ``entries[output][input]`` by balanced companion forms.

    Entries of a column with the same denominator share their states, or those
    of a row if that takes fewer. The result need not be minimal.
    """
    by_columns = _from_columns(list(zip(*entries, strict=True)))
    if by_columns.shape == (1, 1):
        return by_columns
    by_rows = _from_columns(entries).transposed()
    return by_rows if by_rows.order < by_columns.order else by_columns


def _from_columns(columns: Sequence[Sequence[Ratio]]) -> Realization:
    outputs, inputs = len(columns[0]), len(columns)
    D = np.zeros((outputs, inputs))
    terms = []
    for j, column in enumerate(columns):
        shared: list[tuple[Array, Array]] = []
        for i, ratio in enumerate(column):
            D[i, j], remainder, monic = _divided(*ratio)
            if not remainder.any():
                continue
            C = next((C for other, C in shared if _same(monic, other)), None)
            if C is None:
                C = np.zeros((outputs, len(remainder)))
                shared.append((monic, C))
            C[i] = remainder
        terms += [_companion(monic, C, np.eye(inputs)[j]) for monic, C in shared]
    return total(static_gain(D), *terms)


def _divided(numerator: Array, denominator: Array) -> tuple[float, Array, Array]:
    """Return the feedthrough, and the strictly proper rest over a monic denominator."""
    monic = denominator / denominator[0]
    padded = np.zeros(len(monic))
    padded[len(monic) - len(numerator) :] = numerator / denominator[0]
    remainder = padded - padded[0] * monic
    remainder[np.abs(remainder) <= 2 * EPS * np.abs(padded)] = 0.0
    return padded[0], remainder[1:], monic


def _same(first: Array, second: Array) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=4 * EPS, atol=0)


def _companion(monic: Array, C: Array, selector: Array) -> Realization:
    """Realize ``C [s^(n-1) ... 1]^T selector / monic(s)``, scaled by powers of two only."""
    n = len(monic) - 1
    # State k is scaled by rate^k first: balancing alone converges slowly along a chain,
    # and leaves the states of poles at zero as they are.
    last = int(np.flatnonzero(monic)[-1])
    rate = round(np.log2(abs(monic[last])) / last) if last else 0
    exponents = -rate * np.arange(n)
    A = np.ldexp(np.eye(n, k=-1), rate)
    A[0] = -np.ldexp(monic[1:], exponents)
    B = np.outer(np.eye(n)[0], selector)
    model = Realization(A, B, np.ldexp(C, exponents), np.zeros((len(C), len(selector))))

    units = np.ones(n)
    if last:
        units[:last] = balancing_units(A[:last, :last])
        units[last:] = units[last - 1]
    model = model.with_state_units(units)
    evening = power_of_two(np.sqrt(np.abs(model.B).max()) / np.sqrt(np.abs(model.C).max()))
    return model.with_state_units(np.full(n, evening))
