"""The search over local minima: the best model of each order seeds its neighbours."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..modes import order_of
from ..objective import H2Objective
from ..protocol import Progress
from ..tameness import PoleRange, ridge_for
from .descent import descend, score
from .modal_fit import ModalFit, Start
from .modal_step import ModalStep
from .moves import Additions, merges_and_splits, pair_made_real, removals

# Scores closer than this are taken for one minimum.
SAME_MINIMUM = 2e-3
# A cost this many times its rounding error has room for a visible gain.
_ABOVE_NOISE = 10
# From this many unknowns on, a step's factorisation outweighs all else.
_COSTLY_UNKNOWNS = 250
# Above this order, one pole more or less is too small a change to lead to a better minimum.
_LARGE_ORDER = 64
# Far from a minimum the exact Hessian costs more than it gains.
_gauss_newton = partial(ModalStep, newton=False)


@dataclass(frozen=True)
class Effort:
    """How hard the search tries."""

    pairs: int = 2  # pairs tried in each move up
    reals: int = 1
    drops: int = 1  # pairs, and real poles, tried in each move down
    merge_rounds: int = 1  # rounds of merges and splits in each visit to an order
    steps: int = 10  # descent steps after a move
    headroom: int = 3  # orders climbed beyond the highest one asked for
    climb: int = 40  # orders climbed up to one that is asked for
    depth: int = 4  # orders revisited below the lowest one asked for
    passes: int = 2
    tol: float = SAME_MINIMUM
    random_starts: int = 0  # for each order asked for
    is_thorough: bool = True  # whether a result is polished for gains too small to show

    def at(self, order: int, outputs: int) -> Effort:
        """Lighten the search where a step, which solves for ``order * outputs``, is costly."""
        if order * outputs <= _COSTLY_UNKNOWNS:
            return self
        light = replace(self, pairs=1, headroom=2, climb=4, is_thorough=False)
        return light if order <= _LARGE_ORDER else replace(light, headroom=0, climb=0, depth=0)


@dataclass
class LocalMinimum:
    """A local minimum, where it came from, and the moves already made from it."""

    fit: ModalFit
    origin: str
    explored: set[str] = field(default_factory=set)


class OrderSearch:
    """The local minima found so far for each order, best first."""

    def __init__(self, objective: H2Objective, effort: Effort, progress: Progress) -> None:
        self.objective, self.effort, self._progress = objective, effort, progress
        self.limits = PoleRange.of(objective.problem.poles)
        self.minima: dict[int, list[LocalMinimum]] = {}
        self._additions = Additions(objective)
        nothing = np.zeros(0, dtype=complex), np.zeros((0, objective.outputs), dtype=complex)
        self.offer(nothing, "a static gain", objective.energy)

    def best_score(self, order: int) -> float:
        return score(self.minima[order][0].fit) if order in self.minima else np.inf

    def offer(self, start: Start, origin: str, cost: float, size: float = 0.0) -> None:
        """Descend a little from a start, whose cost and size are roughly known, and file it."""
        self._progress("searching")
        if fit := self.descended(start, ridge_for(cost, size), self.best_score(order_of(start[0]))):
            self._file(fit, origin)

    def descended(self, start: Start, ridge: float, rival: float) -> ModalFit | None:
        """Descend just far enough to tell whether a start beats `rival`; None if degenerate."""
        try:
            fit = ModalFit(self.objective, self.limits, *start, ridge)
        except np.linalg.LinAlgError:
            return None
        steps = self.effort.steps if fit.order else 0
        return descend(fit, _gauss_newton, steps, self.effort.tol, rival=rival).fit

    def _file(self, fit: ModalFit, origin: str) -> None:
        minima = self.minima.setdefault(fit.order, [])
        for minimum in minima:
            if abs(score(fit) - score(minimum.fit)) <= SAME_MINIMUM * score(fit) + 2 * fit.noise:
                minimum.fit = min(fit, minimum.fit, key=score)
                break
        else:
            minima.append(LocalMinimum(fit, origin))
        minima.sort(key=lambda minimum: score(minimum.fit))

    def explore(self, lowest: int, highest: int) -> None:
        """Go up and down between two orders, moving on from each new best model once."""
        for _ in range(self.effort.passes):
            self.climb(lowest, highest)
            for order in range(highest, lowest, -1):
                self._move_down(order)

    def climb(self, lowest: int, highest: int) -> None:
        for order in range(lowest, highest):
            self.move_up(order, pairs=order + 2 <= highest)

    def move_up(self, order: int, pairs: bool) -> None:
        effort = self.effort.at(order, self.objective.outputs)
        for _ in range(effort.merge_rounds):
            if (fit := self._unexplored(order, "merge or split")) is not None:
                changed = merges_and_splits(fit, effort.pairs)
                self._offer_all(fit, changed, "merging or splitting two poles")
        if (fit := self._unexplored(order, "up" if pairs else "up by one")) is not None:
            starts = self._additions.ranked(fit, effort.pairs * pairs, effort.reals)
            self._offer_all(fit, starts, f"adding a mode to order {order}")

    def _move_down(self, order: int) -> None:
        if (fit := self._unexplored(order, "down")) is not None:
            with contextlib.suppress(np.linalg.LinAlgError):
                starts = [*removals(fit, self.effort.drops), *pair_made_real(fit)]
                self._offer_all(fit, starts, f"dropping a mode from order {order}")

    def _unexplored(self, order: int, move: str) -> ModalFit | None:
        """Return the best fit of an order, once for each move, while it stands above rounding."""
        if order not in self.minima or move in self.minima[order][0].explored:
            return None
        minimum = self.minima[order][0]
        minimum.explored.add(move)
        fit = minimum.fit
        return fit if move == "down" or fit.cost > _ABOVE_NOISE * fit.noise else None

    def _offer_all(self, parent: ModalFit, starts: Iterable[Start], origin: str) -> None:
        for start in starts:
            self.offer(start, origin, min(score(parent), self.objective.energy), parent.size)
