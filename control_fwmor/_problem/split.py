"""Split a model into the poles that are kept and a stable, continuous-time rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.realization import EPS, Array, Realization, to_continuous, to_discrete, total
from .._linalg.scaling import connected_states, equilibrated
from .._linalg.schur import eigenvalues, schur_form, separate, solve_shifted
from .hidden import without_hidden_modes


class Split(NamedTuple):
    """A model as a sum of two Schur forms.

    Attributes
    ----------
    kept : Realization
        Minimal, strictly proper, and in the model's own timebase.
    stable : Realization
        With the feedthrough, and under the bilinear map if the model is discrete.
    """

    kept: Realization
    stable: Realization
    discrete: bool

    @property
    def kept_poles(self) -> Array:
        return eigenvalues(self.kept.A)

    def joined(self) -> Realization:
        """Return the sum, in the model's own timebase."""
        return total(self.kept, to_discrete(self.stable) if self.discrete else self.stable)


def split(
    model: Realization, discrete: bool, alpha: float | None = None, prune: bool = True
) -> Split:
    """Keep the poles on or beyond the stability boundary, or beyond `alpha`.

    With `prune`, states and kept modes that do not affect the response are dropped.
    """
    if prune:
        model = model.restricted(connected_states(model))
    # Fast sampling leaves all information in A - I.
    origin = float(discrete)
    model = schur_form(equilibrated(_shifted(model, -origin)))
    level = rounding_level(model.A, origin)
    chosen = _reaches_boundary(model.A, level, discrete, origin)
    if alpha is not None:
        chosen |= _reaches_boundary(model.A, level, discrete, alpha)
    kept, stable = separate(model, chosen)
    if prune:
        kept = without_hidden_modes(kept, model, level)
    kept, stable = _shifted(kept, origin), _shifted(stable, origin)
    return Split(kept, schur_form(to_continuous(stable)) if discrete else stable, discrete)


def rounding_level(T: Array, origin: float = 0.0) -> float:
    """Return the size of a change of `T` that cannot be told from rounding."""
    if not len(T):
        return 0.0
    # The second term allows for the rounding that the model has met before it came here.
    typical = np.sort(np.abs(eigenvalues(T)))[(len(T) - 1) // 2]
    return float(max(30 * EPS * (np.abs(T).max() + origin), 1e-11 * typical))


def format_poles(poles: Array, most: int = 6) -> str:
    """List poles for a message."""
    poles = np.sort_complex(poles)[::-1]
    words = [f"{p.real + 0:.4g}{p.imag:+.4g}j" if p.imag else f"{p.real + 0:.4g}" for p in poles]
    return ", ".join(words[:most] + ["..."] * (len(words) > most))


def _shifted(model: Realization, amount: float) -> Realization:
    return model._replace(A=model.A + amount * np.eye(model.order)) if amount else model


def _reaches_boundary(T: Array, level: float, discrete: bool, boundary: float) -> Array:
    """Mark the eigenvalues beyond the boundary, or that a change of size `level` takes there.

    Rounding scatters a k-fold pole by its k-th root, so no fixed distance will do. Instead
    the resolvent must exceed ``1 / level`` all the way from the pole to the boundary.
    """
    poles = eigenvalues(T)
    poles = poles.real + 1j * np.abs(poles.imag)
    if discrete:
        margin, outward = boundary - np.abs(1 + poles), np.exp(1j * np.angle(1 + poles))
    else:
        margin, outward = boundary - poles.real, np.ones(len(poles))
    chosen = margin <= level
    suspects = np.flatnonzero(~chosen)
    probe = np.random.default_rng(0).normal(size=(len(T), 1))
    for share in (0.93, 0.62, 0.31):
        points, owners = np.unique(
            (poles + share * margin * outward)[suspects], return_inverse=True
        )
        growth = np.linalg.norm(solve_shifted(T, points, probe)[:, 0], axis=0)
        suspects = suspects[~(growth * level < 1)[owners]]
    chosen[suspects] = True
    return chosen
