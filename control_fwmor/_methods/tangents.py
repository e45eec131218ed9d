"""F[G - Gr] of a model in poles and residues, and the interpolation conditions, in closed form."""

from __future__ import annotations

import numpy as np

from .._linalg.realization import EPS, TINY, Array
from .modes import Modes
from .objective import H2Objective

# The rounding error of the closed forms, relative to the size of their terms.
_ROUNDING = 9 * EPS


def rounding_error(objective: H2Objective, decay: Array, peaks: Array, D: Array) -> float:
    """Estimate the rounding error of a closed-form cost, from its terms' squared peak gains."""
    terms = (peaks * decay) @ objective.magnitude(decay)
    feedthrough = (D @ D) * objective.feedthrough_energies.max(initial=0.0)
    return float(_ROUNDING * (objective.energy + terms + feedthrough))


def error_moments(
    objective: H2Objective,
    modes: Modes,
    D: Array,
    psi_at_modes: Array,
    points: Array,
    psi: list[Array],
    F: list[Array],
) -> list[Array]:
    """Return F[G - Gr] at the points, with as many derivatives as `psi` and `F` hold.

    ``F[Gr](s) = Gr(s) Psi(s) + Re sum_k R_k Psi(shift_k)^T / (s + shift_k)``.
    """
    R = modes.residues()
    terms = np.hstack([R, objective.times(R, psi_at_modes.swapaxes(1, 2))]) / 2
    terms = np.vstack([terms, terms.conj()])
    inverse = 1 / (points[:, None] + np.append(modes.shifts, modes.shifts.conj()))
    size = R.shape[1]
    kernel, gains, moments = inverse, [], []
    for degree, binomials in enumerate([(1,), (1, 1), (1, 2, 1)][: len(F)]):
        values = kernel @ terms
        gains.append(values[:, :size] + (0 if degree else D))
        moment = F[degree] - values[:, size:]
        for inner, binomial in enumerate(binomials):
            moment -= binomial * objective.times(gains[inner], psi[degree - inner])
        moments.append(moment)
        kernel = kernel * inverse * -(degree + 1)
    return moments


def interpolation_gaps(modes: Modes, values: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Return ``F b``, ``c^T F`` and ``c^T F' b`` for each mode, from `F` and `F'` at its shift."""
    shape = (len(modes.shifts), modes.C.shape[1], modes.B.shape[1])
    b, c = modes.B[:, :, None], modes.C[:, None, :]
    values, slopes = values.reshape(shape), slopes.reshape(shape)
    return (values @ b)[:, :, 0], (c @ values)[:, 0], (c @ slopes @ b)[:, 0]


def relative_gaps(modes: Modes, error: list[Array], full: list[Array]) -> list[float]:
    """Return the worst right, left and Hermite residuals, each relative to F[G]'s side."""
    residuals = []
    for gap, side in zip(
        interpolation_gaps(modes, *error[:2]), interpolation_gaps(modes, *full[:2]), strict=True
    ):
        gaps, sides = np.linalg.norm(gap, axis=1), np.linalg.norm(side, axis=1)
        residuals.append(float(np.max(gaps / np.maximum(sides, TINY), initial=0.0)))
    return residuals
