"""A problem for the search: terms on loops, and the form of its candidates.

Every cost and every limit is a norm over frequency of

    T(K) = T0 + L dK (I - M dK)^-1 R,    dK = K - K0.

This is the linear fractional map of a generalised plant, written around the full model `K0`, so
that the blocks are stable and a small error is never a difference of large terms. Weighted model
reduction has no `T0` and no `M`. Time is continuous; a discrete problem comes under the bilinear
map.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._linalg.dense.scaling import channel_gains
from ...._linalg.interconnection import closed_loop
from ...._linalg.panels import WHOLE_AXIS, Band
from ...._linalg.quadrature import resolving_frequencies
from ...._linalg.realization import EPS, Array, Realization
from .form import CandidateForm


class Term(NamedTuple):
    """One norm, taken on every loop. The worst cost is minimised, with each limit at most one.

    Attributes
    ----------
    p : {2, inf}
        The norm; a limit is a peak.
    structure : tuple of (int, int)
        The rows and columns of the blocks of `T` that D-scales balance: the peak is that of mu.
    by_rows : bool
        Whether the peak is that of the longest row, in place of the largest singular value.
    """

    name: str
    p: float = np.inf
    is_limit: bool = False
    structure: tuple[tuple[int, int], ...] = ()
    by_rows: bool = False


class Blocks(NamedTuple):
    """The blocks of one term, each with a matrix for every frequency."""

    L: Array
    R: Array
    T0: Array | None = None


class Samples(NamedTuple):
    """What the terms of a loop share, and the blocks of each."""

    K0: Array
    M: Array | None
    terms: tuple[Blocks, ...]

    def mapped(self, change: Callable[..., Array], *others: Samples) -> Samples:
        """Apply a function to each stack of matrices, with its likes in the `others`."""

        def each(*groups: tuple[Array | None, ...]) -> list[Any]:
            likes = zip(*groups, strict=True)
            return [None if stacks[0] is None else change(*stacks) for stacks in likes]

        both = (self, *others)
        K0, M = each(*(samples[:2] for samples in both))
        terms = zip(*(samples.terms for samples in both), strict=True)
        return Samples(K0, M, tuple(Blocks(*each(*likes)) for likes in terms))


class Data(NamedTuple):
    """The only frequencies at which a cost counts, with their quadrature weights and samples."""

    omega: Array
    weights: Array
    samples: Samples


@dataclass(frozen=True, eq=False)
class LoopSamples:
    """One plant as the search sees it.

    Attributes
    ----------
    sample : callable
        Gives the `Samples` at complex points; beside `data`, what little is known there.
    poles : ndarray
        The poles of the terms that no candidate moves.
    plant : Realization, optional
        The channel that a candidate closes with positive feedback; that loop must be stable.
    stabilises : callable, optional
        The stability test of a plant that has no model.
    corners : ndarray
        Frequencies at which a term has a kink.
    """

    sample: Callable[[Array], Samples]
    poles: Array
    plant: Realization | None = None
    data: Data | None = None
    stabilises: Callable[[Realization], bool] | None = None
    corners: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def own_nodes(self) -> tuple[Array, Samples]:
        """The frequencies that resolve the `poles`, and the samples there."""
        omega = np.unique(resolving_frequencies(off_the_axis(self.poles), 1))
        return omega, self.sample(1j * omega)

    def moving_poles(self, model: Realization) -> Array:
        """Return the poles of the closed loop; one at infinity stands for any failure.

        Data show none, so stable mirror images of the candidate's own place the grid instead.
        """
        try:
            if self.plant is not None:
                return np.linalg.eigvals(closed_loop(self.plant, model).A) + 0j
            if self.stabilises is None:
                return np.zeros(0, dtype=complex)
            if self.stabilises(model):
                own = np.linalg.eigvals(model.A)
                own = own[np.abs(own.real) > EPS**0.75 * np.abs(own).max(initial=0.0)]
                return -np.abs(own.real) + 1j * own.imag
        except np.linalg.LinAlgError:
            pass
        return np.array([np.inf + 0j])


class Scales(NamedTuple):
    """The slowest decay, the fastest pole and the gain of each channel in the full problem."""

    slowest: float
    fastest: float
    gains: Array

    @classmethod
    def of(cls, poles: Array, model: Callable[[Array], Array]) -> Scales:
        """Take them from stable poles, and from the full model's values at their frequencies."""
        poles = poles if len(poles) else -np.ones(1)
        values = np.abs(model(1j * np.unique(np.abs(poles))))
        rows, columns = channel_gains(np.where(np.isfinite(values), values, 0.0).max(axis=0))
        return cls(np.abs(poles.real).min(), np.abs(poles).max(), np.outer(rows, columns))


class PoleLimits(NamedTuple):
    """Limits on the free poles of a candidate.

    Attributes
    ----------
    least_damping : float, optional
        They must be stable, and pairs have this damping ratio.
    fastest : float, optional
        Their largest magnitude; in discrete time, that of ``log(z)``.
    """

    least_damping: float | None = None
    fastest: float | None = None


@dataclass(frozen=True, eq=False)
class Criterion:
    """The terms, of which the first is a cost, on each of the loops.

    Attributes
    ----------
    band : (float, float)
        Where the costs count.
    floor : float
        A cost that is mostly rounding, and ends a descent.
    shift : float
        The real part of the line that stands for the imaginary axis.
    """

    terms: tuple[Term, ...]
    loops: tuple[LoopSamples, ...]
    form: CandidateForm
    scales: Scales
    discrete: bool = False
    band: Band = WHOLE_AXIS
    pole_limits: PoleLimits = PoleLimits()
    floor: float = 0.0
    shift: float = 0.0

    @property
    def p(self) -> float:
        return self.terms[0].p

    @property
    def has_limits(self) -> bool:
        return self.pole_limits != PoleLimits() or any(term.is_limit for term in self.terms)

    @property
    def is_smooth(self) -> bool:
        """Whether it is one H2 norm, with no largest of several values in it."""
        return self.p == 2 and len(self.terms) == len(self.loops) == 1 and not self.has_limits

    @property
    def may_slide(self) -> bool:
        """Whether it has only plain peaks of closed loops, whose nodes may lie anywhere."""
        are_plain = all(term.p != 2 and len(term.structure) < 2 for term in self.terms)
        are_models = all(loop.plant is not None for loop in self.loops)
        return are_plain and are_models and self.band == WHOLE_AXIS and not self.form.stays_stable

    def moving_poles(self, model: Realization) -> list[Array]:
        """Return for each loop the poles that must be stable, measured from the shifted axis."""
        own = self.form.poles_to_keep_stable(model)
        return [np.append(own, loop.moving_poles(model)) - self.shift for loop in self.loops]


def off_the_axis(poles: Array) -> Array:
    """Return stable poles that shape a response as these do."""
    least = np.abs(poles[poles != 0]).min() if poles.any() else 1.0
    return -np.maximum(np.abs(poles.real), EPS * least) + 1j * poles.imag


def are_stable(*poles: Array) -> bool:
    """Tell whether all poles are left of the axis by more than an eigenvalue solver's error."""
    return all(np.all(p.real < -100 * EPS * np.abs(p).max(initial=0.0)) for p in poles)
