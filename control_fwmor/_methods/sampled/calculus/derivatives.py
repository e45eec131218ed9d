"""The gradient and the Hessian of the merit.

Besides the parameters `x`, a level depends on its ceiling `t` and on D-scales `y`. Both follow `x`
as the second-order model says, which leaves the Schur complement as the Hessian in `x`. What they
move beyond that are the `own` variables, whose Hessian is the identity.
"""

from __future__ import annotations

from functools import cached_property, reduce

import numpy as np

from ...._linalg.realization import Array
from ..terms.evaluation import Evaluation
from ..terms.stacks import adjoint, times
from .expansion import Expansion
from .parameters import Parameters
from .scalings import Scalings
from .sliding import Slide


class _Level:
    """The costs or the limits; `stiffness` and `relief` are what poles add to the terms'."""

    def __init__(
        self, terms: list[Expansion], parameters: Parameters, stiffness: float, relief: Array
    ) -> None:
        self.terms, self._parameters = terms, parameters
        scaled = (
            t for t in terms if t.gains.scales is not None and parameters.at.stage.moves_scales
        )
        self.scalings = [Scalings(term, parameters) for term in scaled]
        at = parameters.at
        self.slides = {
            term: Slide(term, at.slopes[at.gains.index(term.gains)], parameters)
            for term in terms
            if at.grid.slides
        }
        self._coupling = np.vstack(
            [np.zeros((0, len(relief))), *(s.coupling for s in self.scalings)]
        )
        self._on_scales = _joined([s.relief for s in self.scalings])
        self.own_count = len(self._on_scales) + 1
        stiffness += sum(term.stiffness for term in terms)
        self._curvature = stiffness / 2 - self._on_scales @ self._on_scales
        relief = relief + self._gradient([term.relief for term in terms])
        relief += sum(slide.relief for slide in self.slides.values())
        # How ``log t`` follows `x`.
        self._rise = (relief - self._on_scales @ self._coupling) / self._curvature
        if parameters.at.criterion.is_smooth:
            self._rise = 0 * relief

    def gradient(self) -> tuple[Array, Array]:
        on_scales = [scalings.gradient for scalings in self.scalings]
        on_x, on_own = self._reduced([term.pull for term in self.terms], on_scales, 0.0)
        return on_x + sum(slide.gradient for slide in self.slides.values()), on_own

    def relaxation(self) -> Array:
        """Return what the Hessian loses because the ceiling and the scales follow."""
        rows = np.vstack([self._coupling, np.sqrt(self._curvature) * self._rise])
        return rows.T @ rows

    def remainder(self) -> Array:
        following = np.outer(self._on_scales, self._rise) - self._coupling
        return np.vstack([scalings.remainder() for scalings in self.scalings]).T @ following

    def scale_changes(self, x: Array, own: Array) -> dict[Scalings, Array]:
        if not self.scalings:
            return {}
        rise = self._rise @ x + own[-1] / np.sqrt(self._curvature)
        changes = own[:-1] - self._coupling @ x + self._on_scales * rise
        edges = np.cumsum([len(scalings.gradient) for scalings in self.scalings])
        return dict(zip(self.scalings, np.split(changes, edges[:-1]), strict=True))

    def overshoot(
        self, trial: Evaluation, x: Array, dQ: Array, changes: dict[Scalings, Array], force: float
    ) -> tuple[Array, Array]:
        pulls, on_scales, sliding = [], [], np.zeros(len(x))
        for term in self.terms:
            dT, scalings = term.first_order(dQ), [s for s in self.scalings if s.term is term]
            for own in scalings:
                own.add_first_order(dT, changes[own])
            if slide := self.slides.get(term):
                dT += slide.first_order(x)
            gains = trial.gains[self._parameters.at.gains.index(term.gains)]
            pull, on_ceiling, on_T = term.missed(gains, dT)
            pulls.append(pull)
            on_scales += [own.force(on_T) for own in scalings]
            force += on_ceiling
            sliding += slide.force(on_T) if slide else 0.0
        on_x, on_own = self._reduced(pulls, on_scales, -force / 2)
        return on_x + sliding, on_own

    def _gradient(self, pulls: list[Array]) -> Array | float:
        return self._parameters.gradient(reduce(np.add, pulls)) if pulls else 0.0

    def _reduced(
        self, pulls: list[Array], on_scales: list[Array], on_ceiling: float
    ) -> tuple[Array, Array]:
        """Bring a gradient to `x` and the own variables."""
        on_y = _joined(on_scales)
        on_ceiling += self._on_scales @ on_y
        on_x = self._gradient(pulls) - on_y @ self._coupling + on_ceiling * self._rise
        own_ceiling = on_ceiling / np.sqrt(self._curvature) if self.scalings else 0.0
        return on_x, np.append(on_y, own_ceiling)


class Derivatives:
    """Those of the merit, where the level of the costs enters as half its square, over itself.

    An exact fit is then one Gauss-Newton step away.

    Attributes
    ----------
    gradient, hessian : ndarray
        In the flattened parameters. The Hessian leaves out the `remainder`, and is not negative.
    own_gradient : ndarray
    """

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, at = parameters, parameters.at
        self._terms = terms = [Expansion(at, gains) for gains in at.gains]
        costs, limits = ([t for t in terms if t.gains.term.is_limit == kind] for kind in (0, 1))
        self._levels = [_Level(costs, parameters, 0.0, np.zeros(parameters.movable.size))]
        self.gradient, self.own_gradient = self._levels[0].gradient()
        self.hessian = self._kronecker()
        # The Hessian has these rows, each times itself and a factor.
        rows: list[tuple[float, Array]] = []
        if not at.criterion.is_smooth:
            rows.append((2.0, self.gradient))
            for term in (term for term in costs if term.is_h2):
                ends = [*at.grid.starts, None]
                for k, weight in enumerate(at.weights(term.gains)):
                    row = parameters.gradient(term.pull, slice(*ends[k : k + 2]))
                    rows.append((2 / weight, row))
            rows += self._add_limits(limits) if at.criterion.has_limits else []
            for level in self._levels:
                self.hessian += sum(slide.hessian() for slide in level.slides.values())
                self.hessian -= level.relaxation()
        for price, excess, row in parameters.wildness_rows():
            self.gradient = self.gradient + 2 * price * excess * row
            rows.append((2 * price * (1 + excess), row))
        if rows:
            factors, stacked = map(np.array, zip(*rows, strict=True))
            self.hessian += stacked.T * factors @ stacked

    @cached_property
    def remainder(self) -> Array:
        """The part of the Hessian that comes from `T` not being linear in the variables."""
        parameters, pull = self._parameters, reduce(np.add, (term.pull for term in self._terms))
        G = times(parameters.right, times(pull, parameters.left))
        N = parameters.feedback()
        half = _crossed(np.vstack([G.real, -G.imag]), np.vstack([N.real, N.imag]))
        half += sum(level.remainder() for level in self._levels if level.scalings)
        return half + half.T

    def scale_changes(self, x: Array, own: Array) -> dict[Scalings, Array]:
        count = self._levels[0].own_count
        parts = zip(self._levels, (own[:count], own[count:]), strict=False)
        return {k: v for level, part in parts for k, v in level.scale_changes(x, part).items()}

    def overshoot(self, trial: Evaluation, x: Array, own: Array) -> tuple[Array, Array]:
        """Return what both gradients gain from the part of a step's effect that is not linear."""
        dQ, changes = self._parameters.first_order(x), self.scale_changes(x, own)
        costs, *limits = self._levels
        on_x, on_own = costs.overshoot(trial, x, dQ, changes, 0.0)
        if limits:
            rises = trial.pole_limits.values - self._parameters.at.pole_limits.values
            pushes = self._pole_stiffness * (rises - self._pole_rows @ x)
            more_x, more_own = limits[0].overshoot(trial, x, dQ, changes, pushes.sum())
            return on_x + more_x + pushes @ self._pole_rows, np.append(on_own, more_own)
        return on_x, on_own

    def _add_limits(self, limits: list[Expansion]) -> list[tuple[float, Array]]:
        parameters, at = self._parameters, self._parameters.at
        ratios = np.exp(2 * np.append(at.pole_limits.values, 0.0)) / at.limit_ceiling
        slopes = at.pole_weight * ratios / (1 - ratios)
        bends = slopes / (1 - ratios)
        self._pole_rows, self._pole_stiffness = parameters.pole_rows(at.pole_limits), 2 * bends[:-1]
        level = _Level(limits, parameters, bends.sum(), bends[:-1] @ self._pole_rows)
        self._levels.append(level)
        on_x, on_own = level.gradient()
        self.gradient = self.gradient + on_x + slopes[:-1] @ self._pole_rows
        self.own_gradient = np.append(self.own_gradient, on_own)
        return [*zip(self._pole_stiffness, self._pole_rows, strict=True)]

    def _kronecker(self) -> Array:
        (a, b), terms = self._parameters.shape, self._terms
        left, right = self._parameters.left, self._parameters.right
        A, B = terms[0].A, terms[0].B
        if len(terms) > 1 or len(terms[0].nodes) > len(left):
            if min(A.shape[1], B.shape[1]) == 1:
                # With one input or one output, the products of a node add up to a single one.
                sums = reduce(np.add, (term.summed(term.A * term.B) for term in terms))
                ones = np.ones((len(left), 1, 1))
                A, B = (sums, ones) if B.shape[1] == 1 else (ones, sums)
            else:
                nodes = np.concatenate([term.nodes for term in terms])
                left, right = left[nodes], right[nodes]
                A, B = (np.concatenate(M) for M in zip(*((t.A, t.B) for t in terms), strict=True))
        first, second = times(adjoint(left), times(A, left)), times(times(right, B), adjoint(right))
        # Real products take a quarter of the work; their mixed terms are skew, and cancel below.
        products = _products(first.real + first.imag, second.real + second.imag).reshape(a, a, b, b)
        hessian = products.swapaxes(1, 2).reshape(a * b, a * b)
        if peaks := [term for term in terms if not term.is_h2]:
            Y, nodes = (
                np.concatenate(M) for M in zip(*((t.Y, t.nodes) for t in peaks), strict=True)
            )
            # This part has the gain as a factor twice, so that low gains have no say in it.
            felt = np.concatenate([term.is_felt for term in peaks])
            nodes = nodes[felt]
            G = times(self._parameters.right[nodes], times(Y[felt], self._parameters.left[nodes]))
            hessian += _crossed(G.real + G.imag, G.real - G.imag)
        return (hessian + hessian.T) / 2


def _joined(vectors: list[Array]) -> Array:
    return np.concatenate(vectors) if vectors else np.zeros(0)


def _crossed(G: Array, N: Array) -> Array:
    """Return the matrix of the form ``sum(trace(G X N X))``."""
    b, a = G.shape[1:]
    return _products(G, N).reshape(b, a, b, a).transpose(1, 2, 3, 0).reshape(a * b, a * b)


def _products(first: Array, second: Array) -> Array:
    """Return the sum over the nodes of all products of two entries."""
    first, second = (M.reshape(len(M), M.shape[1] * M.shape[2]) for M in (first, second))
    return first.T @ second
