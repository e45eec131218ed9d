"""Copies of a model whose entries are shaken by rounding. What they disagree on is rounding.

Entries may be exact, or each may have been rounded by itself; then they are shaken *entrywise*, in
proportion to their own size. A rotation of the states leaves errors in proportion to the largest
entry instead. Where the matrices look as if they had been through one, they are also shaken
*normwise*, unless that ruins the response: then their small entries are evidently meant.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..._linalg.dense.blocks import eigenvalues, is_schur
from ..._linalg.dense.timescales import GAP, Triangular
from ..._linalg.realization import EPS, Array, Realization
from .audit import DOUBTFUL, SOUND, Audit

# The size of a shake in roundings: far above those of the computation that follows it.
SHAKE = 100
# One copy agrees with the model by chance once in some fifty times.
_COPIES = 3
# The ones on the diagonal of a discrete model are stored, not computed, so they are shaken less.
_SHARE_OF_IDENTITY = 0.02
# Entries between these shares of the largest may be zeros that rounding has filled in.
_LEAST_FILL, _MOST_FILL = EPS / 100, 1e-12
# A shake that changes the response by this share of its size has ruined it.
_RUINED = 1e-2

Route = Callable[[Realization], Triangular]


class Shaking:
    """Shaken copies of `given`, which holds ``A - origin I``. Each list starts with the model.

    `route` has made the Schur form of `audit`. Nothing is computed until it is needed.
    """

    def __init__(self, given: Realization, origin: float, route: Route, audit: Audit) -> None:
        self.given, self.origin, self.form = given, origin, audit.form
        self._route, self._audit = route, audit

    @property
    def likely(self) -> list[Realization]:
        """The copies with the kind of rounding that the entries most likely have."""
        if not (self._looks_rotated or self._has_entries_down_to(_LEAST_FILL)):
            return self.entrywise
        # Rounding fills most zeros. A few small entries may as well come from uneven units.
        sizes = np.abs(self.given.A)
        small = sizes[sizes < _MOST_FILL * (sizes.max() + self.origin)]
        is_filled = 2 * np.count_nonzero(small) > len(small)
        harmless = DOUBTFUL if self._looks_rotated or is_filled else SOUND
        return self._normwise if self._normwise_change <= harmless else self.entrywise

    @property
    def possible(self) -> list[Realization]:
        """The copies with the coarsest kind of rounding that the entries may have."""
        return self._normwise if self._normwise_change <= _RUINED else self.entrywise

    def pole_moves(self, copies: list[Realization]) -> Array:
        """Return how far each pole of `form` is from the nearest of a copy, at most."""
        poles = eigenvalues(self.form.model.A)[:, None]
        return np.asarray(np.abs(poles - self._poles_of(copies)[:, None]).min(axis=2).max(axis=0))

    def trace_move(self, count: int) -> float:
        """Return how far the sum of the `count` slowest poles is `likely` to move."""
        spectra = (eigenvalues(self.form.model.A), *self._poles_of(self.likely))
        given, *shaken = (poles[np.abs(poles).argsort()[:count]].sum() for poles in spectra)
        return float(np.abs(shaken - given).max())

    def count_unresolved(self) -> int:
        """Count the slowest poles if they look like scattered integrators, but are read as exact.

        Scatter keeps the mean at zero. It also ruins the response close by, as if it were meant.
        """
        if not self._looks_rotated or self.possible is not self.entrywise:
            return 0
        poles = eigenvalues(self.form.model.A)
        order = np.abs(poles).argsort()
        sizes, moves = np.abs(poles[order]), self.pole_moves(self._normwise)[order]
        is_scatter = (GAP * np.abs(np.cumsum(poles[order])) < sizes) & (sizes < moves)
        return int(np.flatnonzero(is_scatter).max(initial=-1)) + 1

    def _poles_of(self, copies: list[Realization]) -> Array:
        forms = self._entrywise_forms if copies is self.entrywise else self._normwise_forms
        return np.array([eigenvalues(form.model.A) for form in forms])

    @cached_property
    def entrywise(self) -> list[Realization]:
        """The copies with the finest kind of rounding."""
        A, B, C = map(np.abs, self.form.source[:3])
        # Exact integrators stay.
        A += np.diag(_SHARE_OF_IDENTITY * self.origin * (np.diagonal(A) != 0))
        return _shaken(self.form.source, A, B, C)

    @cached_property
    def _looks_rotated(self) -> bool:
        """Whether `A` is full, or a mostly full Schur form."""
        A = np.abs(self.given.A)
        if len(given_schur_form(self.given.A)):
            return bool(4 * np.count_nonzero(A) > len(A) * (len(A) + 3))
        return bool(A.min() > _LEAST_FILL * A.max())

    @cached_property
    def _normwise(self) -> list[Realization]:
        """No copies, unless the states look rotated or zeros look filled in."""
        if not (self._looks_rotated or self._has_entries_down_to(0.0)):
            return []
        sizes = [top * (M != 0) for M, top in self._with_largest()]
        if len(given_schur_form(self.given.A)):
            # Its zeros were set, where rounding had left something.
            sizes[0] = np.maximum(sizes[0], sizes[0].T)
        return _shaken(self.given, *sizes)

    def _has_entries_down_to(self, least: float) -> bool:
        return any(_has_filled_zeros(M, top, least) for M, top in self._with_largest())

    def _with_largest(self) -> list[tuple[Array, Array]]:
        """Pair the sizes of the entries with the largest; each channel has a unit of its own."""
        A, B, C = map(np.abs, self.given[:3])
        return [(A, A.max() + self.origin), (B, B.max(axis=0)), (C, C.max(axis=1, keepdims=True))]

    @cached_property
    def _entrywise_forms(self) -> list[Triangular]:
        return [self._route(copy) for copy in self.entrywise[1:]]

    @cached_property
    def _normwise_forms(self) -> list[Triangular]:
        return [self._route(copy) for copy in self._normwise[1:]]

    @cached_property
    def _normwise_change(self) -> float:
        return max(map(self._audit.mismatch_with, self._normwise_forms), default=np.inf)


def _shaken(model: Realization, *sizes: Array) -> list[Realization]:
    random, copies = np.random.default_rng(0), [model]
    for _ in range(_COPIES):
        A, B, C = (
            M + SHAKE * EPS * size * random.uniform(-1, 1, M.shape)
            for M, size in zip(model[:3], sizes, strict=True)
        )
        copies.append(Realization(A, B, C, model.D))
    return copies


def given_schur_form(A: Array) -> Array:
    """Return whichever of `A` and its transpose is a Schur form; empty if neither is."""
    return next((T for T in (A, A.T) if is_schur(T)), A[:0, :0])


def unscaled_schur_form(A: Array, origin: float) -> Array:
    """Return a Schur form in the units of `A`, if it may have been rounded in them; else empty.

    Scaling the states hides how far that rounding can move the poles.
    """
    sizes = np.abs(A)
    if 4 * np.count_nonzero(A) > 3 * A.size and _has_filled_zeros(sizes, sizes.max() + origin):
        return np.asarray(la.schur(A)[0])
    return given_schur_form(A)


def _has_filled_zeros(sizes: Array, largest: Array, least: float = _LEAST_FILL) -> bool:
    return bool(np.any((sizes > least * largest) & (sizes < _MOST_FILL * largest)))
