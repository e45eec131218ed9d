"""The frequencies at which the terms are sampled; they follow the poles as these move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...._linalg.dense.schur import response
from ...._linalg.panels import WHOLE_AXIS, band_rule, circle_measure, trapezoid_weights
from ...._linalg.quadrature import Phase, exact_rule, resolving_frequencies
from ...._linalg.realization import Array, Realization
from .criterion import Criterion, LoopSamples, Samples, are_stable, off_the_axis

# A response is within 1e-4 of its limit this far beyond its outermost poles, or else 1e-3.
_BEYOND, _STILL_BEYOND = 100.0, 25.0
_NODES_PER_DECADE, _NODES_PER_PANEL, _NODES_IN_BAND = 3, 3, 9
# Below this many poles times channels, a finer grid costs less than renewing a coarse one.
_SMALL_LOOP = 60
# So few fixed poles are not worth nodes of their own. Data count for as many.
_FEW_POLES = 60
# A node of less weight in a barrier would make it a wall.
_LEAST_SPAN = 0.5


class LoopGrid(NamedTuple):
    """Ascending frequencies for one loop, and its samples there.

    Attributes
    ----------
    weights : ndarray
        For an integral over frequency. A node of weight zero is there to see a peak, or a pole
        that approaches the axis.
    positions : ndarray
        They rise by about one over a decade or a resonance, however sharp. The barrier
        integrates over them, so that it changes little with the grid.
    counts : ndarray
        Whether a cost counts at the node.
    """

    omega: Array
    weights: Array
    positions: Array
    counts: Array
    samples: Samples


@dataclass(frozen=True, eq=False)
class Grid:
    """The grids of all loops end to end, so that one array operation serves them all.

    A grid `slides` if it has the `phases` of the poles under a `model`. Under another model its
    nodes lie where the phases are the same.
    """

    criterion: Criterion
    parts: Sequence[LoopGrid]
    model: Realization | None = None
    phases: Sequence[Phase] = ()

    @property
    def slides(self) -> bool:
        return self.model is not None

    def following(self, model: Realization) -> Grid:
        """Slide to another model or, if the nodes are still fixed, tie them to this one."""
        if model is self.model:
            return self
        moving = self.criterion.moving_poles(model)
        if not are_stable(*moving):
            raise np.linalg.LinAlgError("nodes cannot follow a pole across the axis")
        pairs = zip(self.criterion.loops, moving, strict=True)
        phases = [Phase(np.append(off_the_axis(loop.poles), own)) for loop, own in pairs]
        grid = self
        if self.slides:
            pairs_of_phases = zip(self.parts, self.phases, phases, strict=True)
            grid = self.at([new.solve(old(part.omega)[0]) for part, old, new in pairs_of_phases])
        return Grid(self.criterion, grid.parts, model, phases)

    def at(self, omega: Sequence[Array]) -> Grid:
        """Return a fixed grid, with each loop's nodes moved to other frequencies."""
        triples = zip(self.criterion.loops, self.parts, omega, strict=True)
        parts = [part._replace(omega=w, samples=loop.sample(1j * w)) for loop, part, w in triples]
        return Grid(self.criterion, parts)

    @cached_property
    def phase_slopes(self) -> Array:
        pairs = zip(self.phases, self.parts, strict=True)
        return np.concatenate([phase(part.omega)[1] for phase, part in pairs])

    def _joined(self, field: str) -> Array:
        return np.concatenate([getattr(part, field) for part in self.parts])

    @cached_property
    def omega(self) -> Array:
        return self._joined("omega")

    @cached_property
    def points(self) -> Array:
        return self.criterion.shift + 1j * self.omega

    @cached_property
    def weights(self) -> Array:
        return self._joined("weights")

    @cached_property
    def samples(self) -> Samples:
        first, *others = (part.samples for part in self.parts)
        return first.mapped(lambda *stacks: np.concatenate(stacks), *others) if others else first

    @cached_property
    def owners(self) -> Array:
        """The loop of each node."""
        return np.repeat(np.arange(len(self.parts)), [len(part.omega) for part in self.parts])

    @cached_property
    def starts(self) -> Array:
        """The first node of each loop."""
        return np.searchsorted(self.owners, np.arange(len(self.parts)))

    @cached_property
    def spans(self) -> Array:
        """The range of positions that each node stands for."""
        return np.pi * np.concatenate([trapezoid_weights(part.positions) for part in self.parts])

    @cached_property
    def counts(self) -> Array:
        return self._joined("counts")

    @cached_property
    def shares(self) -> Array:
        """The weights of the nodes in a barrier: their spans, unless those are very short."""
        return np.maximum(self.spans, _LEAST_SPAN) / self.spans.sum()

    @cached_property
    def kept_resolvent(self) -> Array:
        """``(sI - A)^-1`` of the kept states."""
        A = self.criterion.form.kept.A
        return response(Realization(A, np.eye(len(A)), np.eye(len(A)), 0 * A), self.points)

    def reaches_beyond(self, moving: Sequence[Array]) -> bool:
        """Tell whether the outer nodes still stand for zero and infinity, where a peak may lie."""
        return all(
            np.all(np.abs(poles) > _STILL_BEYOND * part.omega[0])
            and np.all(np.abs(poles) < part.omega[-1] / _STILL_BEYOND)
            for part, poles in zip(self.parts, moving, strict=True)
        )

    def interpolated(self, values: Array, other: Grid) -> Array:
        """Bring a row for each node to the nodes of another grid on the same loops."""
        rows = np.split(values, self.starts[1:])
        return np.vstack([
            np.transpose([np.interp(new.omega, old.omega, column) for column in own.T])
            for old, new, own in zip(self.parts, other.parts, rows, strict=True)
        ])  # fmt: skip

    def restricted(self, kept: Array) -> Grid:
        """Keep some nodes; each then stands for its neighbours in the barrier."""
        parts = []
        for part, own in zip(self.parts, np.split(kept, self.starts[1:]), strict=True):
            omega, weights, positions, counts = (row[own] for row in part[:-1])
            samples = part.samples.mapped(itemgetter(own))
            parts.append(LoopGrid(omega, weights, positions, counts, samples))
        return replace(self, parts=parts)

    def with_nodes(self, owners: Array, omega: Array) -> Grid:
        """Add frequencies, to the loops that are not data."""
        loops, parts = self.criterion.loops, list(self.parts)
        chosen = [k for k in np.unique(owners) if loops[k].data is None]
        for k in chosen:
            parts[k] = _with_nodes(self.criterion, loops[k], parts[k], omega[owners == k])
        return replace(self, parts=parts) if chosen else self


def grid_for(criterion: Criterion, *moving: Sequence[Array]) -> Grid:
    """Resolve each loop's own poles, and its moving ones under one candidate or two."""
    pairs = zip(criterion.loops, moving[0], moving[-1], strict=True)
    return Grid(criterion, [loop_grid(criterion, loop, np.append(a, b)) for loop, a, b in pairs])


def loop_grid(criterion: Criterion, loop: LoopSamples, moving: Array) -> LoopGrid:
    """Resolve a loop's own poles and the `moving` ones, which are listed twice."""
    poles = np.concatenate([loop.poles - criterion.shift, moving, [-1.0] * criterion.discrete])
    size = np.abs(poles[poles != 0]) if poles.any() else np.array([criterion.scales.fastest])
    poles = off_the_axis(poles)
    (low, high), ends = criterion.band, (size.min() / _BEYOND, size.max() * _BEYOND)
    sweep = np.geomspace(*ends, int(_NODES_PER_DECADE * np.log10(ends[1] / ends[0])))
    if loop.data is not None:
        return _data_grid(
            loop, np.concatenate([sweep, resolving_frequencies(moving, 1), loop.corners])
        )
    marks, watching = np.zeros(0), np.zeros(0)
    # Where most poles never move, their nodes are placed and sampled once.
    keeps_own_nodes = len(loop.poles) > max(_FEW_POLES, len(moving)) and criterion.p != 2
    keeps_own_nodes &= not criterion.shift
    if any(term.p != 2 for term in criterion.terms):
        if keeps_own_nodes:
            marks = np.union1d(
                loop.own_nodes[0], resolving_frequencies(poles[len(loop.poles) :], 1)
            )
        else:
            channels = criterion.form.constraints.feedthrough.size
            marks = resolving_frequencies(poles, 1 + (len(poles) * channels < _SMALL_LOOP))
        edges = np.linspace(low, high, _NODES_IN_BAND) if np.isfinite(high) else np.array([low])
        watching = np.unique(np.concatenate([sweep, marks, edges[edges > 0], loop.corners]))
    if criterion.p != 2:
        omega = watching
        weights = trapezoid_weights(omega) * ((low <= omega) & (omega <= high))
    else:
        if criterion.band == WHOLE_AXIS:
            # Added real poles spread nodes over the gaps, into which the true ones may move.
            points, weights = exact_rule(np.concatenate([poles, moving, -sweep[1:-1]]))
            omega = points.imag
        else:
            omega, weights = band_rule(poles, low, high, _NODES_PER_PANEL)
            watching = np.concatenate([watching, sweep, resolving_frequencies(moving, 1)])
        weights = np.append(weights * circle_measure(omega, criterion.discrete), 0 * watching)
        omega = np.append(omega, watching)
        ascending = np.argsort(omega, kind="stable")
        omega, weights = omega[ascending], weights[ascending]
    positions = np.log10(omega)
    if len(marks):
        positions += np.interp(omega, marks, np.arange(len(marks)))
    counts = (low <= omega) & (omega <= high)
    if not keeps_own_nodes:
        return LoopGrid(
            omega, weights, positions, counts, loop.sample(criterion.shift + 1j * omega)
        )
    known, samples = loop.own_nodes
    new = np.setdiff1d(omega, known)
    ascending = np.argsort(np.append(known, new))
    samples = samples.mapped(lambda *both: np.concatenate(both)[ascending], loop.sample(1j * new))
    return LoopGrid(omega, weights, positions, counts, samples)


def _data_grid(loop: LoopSamples, watching: Array) -> LoopGrid:
    assert loop.data is not None
    measured, weights, samples = loop.data
    omega = np.append(measured, watching)
    ascending = np.argsort(omega, kind="stable")
    samples = samples.mapped(
        lambda *both: np.concatenate(both)[ascending], loop.sample(1j * watching)
    )
    # Each measured point has the same say, and all have as much as a model's grid.
    positions = np.linspace(0.0, _FEW_POLES, len(omega))
    weights = np.append(weights, 0 * watching)[ascending]
    return LoopGrid(omega[ascending], weights, positions, ascending < len(measured), samples)


def _with_nodes(criterion: Criterion, loop: LoopSamples, grid: LoopGrid, new: Array) -> LoopGrid:
    omega, index = np.unique(np.append(grid.omega, new), return_index=True)
    samples = loop.sample(criterion.shift + 1j * new)
    return LoopGrid(
        omega,
        np.append(grid.weights, 0 * new)[index],
        np.interp(omega, grid.omega, grid.positions),
        (criterion.band[0] <= omega) & (omega <= criterion.band[1]),
        grid.samples.mapped(lambda *both: np.concatenate(both)[index], samples),
    )
