"""One candidate on one grid: the gains of its terms, and the merit that a descent lowers.

The merit is the level of the costs, plus that of the limits at their price, plus the price of
wildness. Each level is the `barrier`'s stand-in for the logarithm of a largest gain.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._linalg.realization import Array, Realization
from .barrier import Level, level_of
from .gains import CONTENDING, Gains
from .grids import Grid
from .poles import WILDNESS_PRICE, PoleExcesses, limited_poles, wild_poles
from .stacks import Resolvent, determinants, inverses, times

# How much larger than the full model a candidate's gain may be for nothing.
FREE_GAIN = 10.0
# Retuning the kept poles by more than their form allows has a steep price.
RETUNING_PRICE = 10.0
# The power of the p-norm that stands for the largest gain of a candidate.
GAIN_POWER = 8
# In the barrier, the weight of a limit over that of a cost, and the share of a single pole.
LIMIT_WEIGHT, POLE_SHARE = 0.3, 0.03
# The entries of the terms, and the products for the Hessian, that double the time of a step.
_SMALL_ENTRIES, _SMALL_PRODUCTS = 3e3, 3e6
# On a grid of so many nodes, steps see only one in so many of those with a low gain, if that
# leaves no more than this share. Summits below the last share of the squared peak go too.
_LARGE_GRID, _THINNING, _WORTH_THINNING, _LOW_SUMMIT = 300, 6, 0.7, 0.01
# The difference quotient in the frequency spans this share of a resonance.
_PHASE_STEP = 1e-6


class Stage(NamedTuple):
    """The barrier's total weight, which is about its bias, and the price of the limits."""

    smoothing: float
    price: float = 1.0

    @property
    def moves_scales(self) -> bool:
        """Whether steps move the D-scales; under a heavy barrier, balancing is near enough."""
        return self.smoothing < 0.1


class Evaluation:
    """A candidate on a grid.

    Parameters
    ----------
    scales : list of ndarray or None
        The D-scales of each term at these nodes.
    watched : tuple of int
        The loops whose poles may be near enough to the axis to have a price.

    Attributes
    ----------
    cost : float
        The level of the costs.
    penalty, wildness : float
        The two other parts of the `merit`.
    """

    def __init__(
        self,
        grid: Grid,
        model: Realization,
        stage: Stage,
        scales: Sequence[Array | None] | None = None,
        watched: tuple[int, ...] = (),
    ) -> None:
        grid = grid.following(model) if grid.slides else grid
        self.grid, self.model, self.stage, self.watched = grid, model, stage, watched
        self.criterion = criterion = grid.criterion
        form, (K0, M, blocks) = criterion.form, grid.samples
        self.free = form.free_part(model)
        self.resolvent = Resolvent(self.free.A, grid.points)
        self.free_values = self.resolvent.between(self.free.C, self.free.B) + model.D
        self.values = self.free_values
        if kept := form.kept.order:
            self._kept_outputs = times(model.C[None, :, :kept], grid.kept_resolvent)
            self.values = self.values + times(self._kept_outputs, model.B[None, :kept])
        self.Q = self.values - K0
        if M is not None:
            self._return_difference = np.eye(M.shape[1]) - times(M, self.Q)
            self.sensitivity = inverses(self._return_difference)
            self.Q = times(self.Q, self.sensitivity)
        self.scales = scales or [None] * len(criterion.terms)
        self.gains = [
            Gains(term, own, grid, self.Q, scaling)
            for term, own, scaling in zip(criterion.terms, blocks, self.scales, strict=False)
        ]
        self.costs = [gains for gains in self.gains if not gains.term.is_limit]
        self.limits = [gains for gains in self.gains if gains.term.is_limit]
        self.top = max(gains.top for gains in self.costs)
        self.pole_limits: PoleExcesses = limited_poles(criterion, self.resolvent)
        self.cost, self.cost_ceiling = self._level(self.costs, np.zeros(0), 1.0)
        self.penalty, self.limit_ceiling = 0.0, 1.0
        if criterion.has_limits:
            # A gain of one among the limits: nothing is won by keeping them all below it.
            gains = np.exp(2 * np.append(self.pole_limits.values, 0.0))
            self.penalty, self.limit_ceiling = self._level(self.limits, gains, stage.price)
        self.wild_poles = wild_poles(criterion, self.resolvent, model, watched)
        retuning = sum(excess**2 for excess in self.retuning)
        self.wildness = WILDNESS_PRICE * self.gain_excess**2 + RETUNING_PRICE * retuning
        self.wildness += sum(float(p.price * p.values @ p.values) for p in self.wild_poles)
        merit = self.cost + self.penalty + self.wildness
        self.merit = np.inf if np.isnan(merit) else float(merit)

    def with_model(self, model: Realization) -> Evaluation:
        return Evaluation(self.grid, model, self.stage, self.scales, self.watched)

    def in_stage(self, stage: Stage) -> Evaluation:
        if stage == self.stage:
            return self
        at = Evaluation(self.grid, self.model, stage, self.scales, self.watched)
        return at if stage.moves_scales == self.stage.moves_scales else at.rescaled()

    def on(self, grid: Grid, watched: tuple[int, ...] | None = None) -> Evaluation:
        """Go to another grid of the same loops; the D-scales are interpolated."""
        watched = self.watched if watched is None else watched
        if grid is self.grid and watched == self.watched:
            return self
        scales = [None if s is None else self.grid.interpolated(s, grid) for s in self.scales]
        return Evaluation(grid, self.model, self.stage, scales, watched)

    def sliding(self) -> Evaluation:
        return self.on(self.grid.following(self.model))

    def fixed(self) -> Evaluation:
        return self.on(Grid(self.criterion, self.grid.parts)) if self.grid.slides else self

    @cached_property
    def slopes(self) -> list[Array]:
        """The derivative of each term's `T` in the frequency."""
        grid = self.grid
        omega = grid.omega + _PHASE_STEP * np.minimum(1 / grid.phase_slopes, grid.omega)
        beside = self.on(grid.at(np.split(omega, grid.starts[1:])))
        steps = (omega - grid.omega)[:, None, None]
        return [(b.T - a.T) / steps for a, b in zip(self.gains, beside.gains, strict=True)]

    def rescaled(self) -> Evaluation:
        """Improve the D-scales, which stay as they are from one candidate to the next."""
        if self.merit == np.inf or not any(len(g.term.structure) > 1 for g in self.gains):
            return self
        scales = [gains.better_scales(self.stage.moves_scales) for gains in self.gains]
        at = Evaluation(self.grid, self.model, self.stage, scales, self.watched)
        is_first = all(scaling is None for scaling in self.scales)
        if is_first:
            return at.rescaled() if self.stage.moves_scales else at
        return at if at.merit < self.merit else self

    def thinned(self) -> Evaluation:
        """Drop most nodes of a large grid, but none near a peak that is high, and no summit."""
        grid = self.grid
        if len(grid.omega) < _LARGE_GRID or not np.isfinite(self.merit):
            return self
        kept = np.arange(len(grid.omega)) % _THINNING == 0
        kept[grid.starts] = kept[grid.starts - 1] = True
        for gains in self.gains:
            if gains.term.p == 2:
                kept |= grid.weights > 0
                continue
            shares = gains.squared.max(axis=1) / max(gains.top, gains.term.is_limit)
            inner = shares[1:-1]
            kept[1:-1] |= (inner > shares[:-2]) & (inner >= shares[2:]) & (inner > _LOW_SUMMIT)
            kept |= shares > CONTENDING
        if kept.mean() > _WORTH_THINNING:
            return self
        scales = [None if scaling is None else scaling[kept] for scaling in self.scales]
        return Evaluation(grid.restricted(kept), self.model, self.stage, scales, self.watched)

    def with_peaks(self, *others: Evaluation) -> Evaluation:
        """Add nodes at and beside the highest peaks, of this candidate and the `others`."""
        at, resolution = self, self.stage.smoothing * 0.5
        for _ in range(1 + (resolution < 0.01)):
            peaks = [
                gains.peaks(1.0 if gains.term.is_limit else seen.top, resolution)
                for seen in (at, *others)
                for gains in seen.gains
                if gains.term.p != 2
            ]
            if not np.isfinite(at.merit) or not sum(len(omega) for _, omega in peaks):
                break
            owners, omega = map(np.concatenate, zip(*peaks, strict=True))
            if (grid := at.grid.with_nodes(owners, omega)) is not at.grid:
                # A pole that is stable by a rounding can make the loop singular at its peak.
                with contextlib.suppress(np.linalg.LinAlgError):
                    at, others = at.on(grid), ()
        return at

    @property
    def work(self) -> float:
        """Estimate the time of a step from here, over that of a step of a tiny problem."""
        (m, p), n = self.model.shape, self.model.order
        entries = sum(gains.T[0].size + 4 for gains in self.gains)
        products = len(self.gains) * ((n + m) * (min(m, n) + p)) ** 2
        return 1 + len(self.grid.omega) * (entries / _SMALL_ENTRIES + products / _SMALL_PRODUCTS)

    @property
    def norm(self) -> float:
        """The worst cost, as far as the grid shows it."""
        return float(np.sqrt(self.top))

    @cached_property
    def violation(self) -> float:
        """The logarithm of the factor by which the limits are missed."""
        top = max((gains.top for gains in self.limits), default=1.0)
        return float(max(np.log(max(top, 1.0)) / 2, self.pole_limits.values.max(initial=0.0)))

    def weights(self, gains: Gains) -> Array:
        """Return those of the rows of a term's `squared` in the barrier."""
        return self.stage.smoothing * (LIMIT_WEIGHT if gains.term.is_limit else 1.0) * gains.shares

    @property
    def pole_weight(self) -> float:
        return self.stage.smoothing * LIMIT_WEIGHT * POLE_SHARE

    def _level(self, terms: list[Gains], others: Array, price: float) -> Level:
        gains = [others, *(gains.squared.ravel() for gains in terms)]
        weights = [np.repeat(self.weights(gains), gains.squared.shape[1]) for gains in terms]
        weights.insert(0, np.full(len(others), self.pole_weight))
        return level_of(np.concatenate(gains), np.concatenate(weights), price)

    @cached_property
    def gain_powers(self) -> Array:
        """The terms of the p-norm of the candidate's own gain, over the free gain."""
        ratios = np.abs(self.free_values) / (FREE_GAIN * self.criterion.scales.gains)
        weights = np.minimum(self.grid.spans, 1.0) / len(self.grid.parts)
        return weights[:, None, None] * ratios**GAIN_POWER

    @cached_property
    def gain_excess(self) -> float:
        return float(np.log(max(self.gain_powers.sum(), 1.0))) / GAIN_POWER

    @cached_property
    def retuning(self) -> tuple[float, float]:
        """The logarithms by which the kept states' `B` and `C` have moved too far."""
        form, scales = self.criterion.form, self.criterion.scales
        if not form.retuning:
            return 0.0, 0.0
        B, C = self.kept_changes
        # A gain that only the free states' cancellation hides is too large.
        gain = np.linalg.norm(C) * np.linalg.norm(
            form.kept.B * scales.gains[0, 0] / scales.gains[0]
        )
        shares = np.linalg.norm(B) / form.retuning / form.least_kept_gain, gain / scales.slowest
        return float(np.log(max(shares[0], 1.0))), float(np.log(max(shares[1] / FREE_GAIN, 1.0)))

    @property
    def kept_changes(self) -> tuple[Array, Array]:
        """Those of `B`, and of `C` over the gain of each output."""
        (_, B, C, _), gains = self.criterion.form.kept, self.criterion.scales.gains[:, :1]
        return self.model.B[: len(B)] - B, (self.model.C[:, : len(B)] - C) / gains

    def outputs(self, nodes: Array | slice = slice(None)) -> Array:
        """Return ``[C (sI - A)^-1, I]``, over the kept and the free states."""
        (m, _), n, kept = self.free.shape, self.free.order, self.criterion.form.kept.order
        states = self.resolvent.between(self.free.C, np.eye(n), nodes)
        outputs = np.empty((len(states), m, kept + n + m), dtype=complex)
        outputs[:, :, kept : kept + n], outputs[:, :, kept + n :] = states, np.eye(m)
        if kept:
            outputs[:, :, :kept] = self._kept_outputs[nodes]
        return outputs

    def inputs(self, Z: Array, nodes: Array | slice = slice(None)) -> Array:
        """Return ``[Z (sI - A)^-1 B; I]``, over the free states."""
        states, p = self.resolvent.between(Z, self.free.B, nodes), self.free.shape[1]
        inputs = np.empty((len(states), len(Z) + p, p), dtype=complex)
        inputs[:, : len(Z)], inputs[:, len(Z) :] = states, np.eye(p)
        return inputs

    def through_loop(
        self, left: Array, right: Array, nodes: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """A change ``left X right`` of the candidate changes `Q` by the same of the results."""
        M = self.grid.samples.M
        if M is None:
            return left, right
        fed_back = times(times(self.Q[nodes], M[nodes]), left)
        return left + fed_back, times(right, self.sensitivity[nodes])

    def sides(self) -> tuple[Array, Array]:
        """Return `L` and `R` of the first cost around this candidate."""
        gains, (m, p) = self.gains[0], self.free.shape
        left, right = self.through_loop(np.eye(m)[None], np.eye(p)[None])
        return times(gains.L, left), times(right, gains.R)

    def drift_from(self, anchor: Evaluation) -> float:
        """Measure how far the poles have moved from those of `anchor`, in steps of the grid.

        While it is small, the grid resolves the ratio of the characteristic polynomials, and
        that ratio does not wind round zero: no pole has crossed the axis.
        """
        if self.grid.slides:
            return 0.0
        own = (self.resolvent.gaps / anchor.resolvent.gaps).prod(axis=1)
        ratios = [own] if self.criterion.form.stays_stable else []
        if self.grid.samples.M is not None:
            ratios.append(own * self._determinants / anchor._determinants)
        logarithms, starts = np.log(ratios), self.grid.starts
        # At both ends of a loop's grid the ratio must be positive, with any size.
        steps = np.diff(logarithms, axis=1, prepend=0.0, append=0.0)
        steps.real[:, starts], steps.real[:, -1] = 0.0, 0.0
        turns = (steps.imag + np.pi) % (2 * np.pi) - np.pi
        windings = np.add.reduceat(turns, starts, axis=1)
        return float(max(np.hypot(steps.real, turns).max(), np.abs(windings).max()))

    @cached_property
    def _determinants(self) -> Array:
        return determinants(self._return_difference)
