"""The plain problem that every method solves."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg.dense.schur import eigenvalues, response, schur_form
from .._linalg.quadrature import exact_rule
from .._linalg.realization import EPS, Array, Realization, gain_at
from .gramians import Balancing, enns_factors

# An equality constraint enters the cost as its squared violation over this number.
CONSTRAINT_SLACK = 1e-14
# The violation that still meets a constraint, where the peak gain is one.
_CONSTRAINT_TOL = 1e-9
# A singular value of a weight's `D` below this share of the largest is rounding.
_RANK_TOL = 50 * EPS
# What may be left of a `D` after projection on the finite ones: the rank's tolerance, with room.
_STRAY_FEEDTHROUGH = 100 * _RANK_TOL


class Samples(NamedTuple):
    """The model and the weights on a quadrature rule."""

    points: Array
    weights: Array
    G: Array
    Wi: Array
    Wo: Array

    def weigh(self, values: Array) -> Array:
        """Return samples whose plain sum of squares is the squared weighted H2 norm."""
        return self.Wo @ values @ self.Wi * np.sqrt(self.weights)[:, None, None]

    def norm(self, values: Array) -> float:
        return float(np.linalg.norm(self.weigh(values)))

    def pull_back(self, values: Array) -> Array:
        """Return ``Wo^H Wo values Wi Wi^H``, whose stable part is the paper's F."""
        return self.Wo.conj().swapaxes(1, 2) @ (self.Wo @ values @ self.Wi) @ (
            self.Wi.conj().swapaxes(1, 2)
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class PlainProblem:
    """Minimise ``||Wo (G - Gr) Wi||`` in H2.

    All three models are stable, continuous-time and in Schur form. `G` is
    strictly proper, with a peak gain near one.

    Attributes
    ----------
    free_feedthrough : bool
        Whether `Gr` may have a feedthrough, where the weights keep the error finite.
    matched_points : tuple of float
        Real points at which `Gr` must equal `G`.
    balancing_weights : tuple of Realization, optional
        The input and output weights for balancing, where they are not `Wi` and `Wo`.
    truncation_point : float
        The point whose gain a balanced truncation keeps.
    """

    G: Realization
    Wi: Realization
    Wo: Realization
    free_feedthrough: bool = True
    matched_points: tuple[float, ...] = ()
    balancing_weights: tuple[Realization, Realization] | None = None
    truncation_point: float = np.inf

    def transposed(self) -> PlainProblem:
        """Return the same problem for ``G^T``; balance the original, not this."""
        return replace(
            self,
            G=self.G.transposed(),
            Wi=self.Wo.transposed(),
            Wo=self.Wi.transposed(),
            balancing_weights=None,
        )

    @property
    def highest_order(self) -> int:
        return self.G.order

    @cached_property
    def balancing(self) -> Balancing:
        Wi, Wo = self.balancing_weights or (self.Wi, self.Wo)
        return Balancing(self.G, enns_factors(self.G, Wi, Wo))

    def balanced(self, order: int, match_dc: bool = False) -> Realization:
        return self.balancing.reduce(order, 0.0 if match_dc else self.truncation_point)

    def balanced_models(self, order: int) -> Iterator[tuple[Realization, str]]:
        """Yield both kinds with their names; matching DC fails if the dropped part is singular."""
        for match_dc, name in ((False, "balanced truncation"), (True, "DC-matching balancing")):
            with contextlib.suppress(np.linalg.LinAlgError):
                yield self.balanced(order, match_dc) if self.G.order else self.G, name

    @cached_property
    def weight_poles(self) -> Array:
        return np.append(eigenvalues(self.Wi.A), eigenvalues(self.Wo.A))

    @cached_property
    def poles(self) -> Array:
        """The poles of the weights, then those of `G`."""
        return np.append(self.weight_poles, eigenvalues(self.G.A))

    @cached_property
    def has_matrix_output_weight(self) -> bool:
        return not _is_scalar(self.Wo.transposed())

    @cached_property
    def has_matrix_input_weight(self) -> bool:
        return not _is_scalar(self.Wi)

    @cached_property
    def matched_values(self) -> Array:
        """`G` at the matched points."""
        return response(self.G, np.array(self.matched_points, dtype=complex)).real

    @cached_property
    def finite_feedthroughs(self) -> Array:
        """An orthonormal basis, flattened into rows, of all `D` with ``Do D Di = 0``."""
        (outputs, seen_out), (inputs, seen_in) = _seen(self.Wo.D), _seen(self.Wi.D.T)
        return np.kron(outputs, inputs)[~np.outer(seen_out, seen_in).ravel()]

    def is_finite(self, D: Array) -> bool:
        """Tell whether a feedthrough in the error leaves its H2 norm finite."""
        basis = self.finite_feedthroughs
        stray = D.ravel() - basis.T @ (basis @ D.ravel())
        return bool(
            np.linalg.norm(stray) <= _STRAY_FEEDTHROUGH * max(1.0, float(np.linalg.norm(D)))
        )

    def allows(self, model: Realization) -> bool:
        """Tell whether a model meets the constraints."""
        if model.D.any() and not (self.free_feedthrough and self.is_finite(model.D)):
            return False
        return all(
            np.abs(gain_at(model, point) - value).max() <= _CONSTRAINT_TOL
            for point, value in zip(self.matched_points, self.matched_values, strict=True)
        )

    def sample(self, *more_poles: Array) -> Samples:
        """Sample on a rule that is exact for the problem's poles and the given ones."""
        points, weights = exact_rule(np.concatenate([self.poles, *more_poles]))
        return Samples(points, weights, *(response(M, points) for M in (self.G, self.Wi, self.Wo)))

    def errors(self, models: Sequence[Realization]) -> list[float]:
        """Return the absolute error of each model: infinite if it is unstable or unbounded."""
        errors = [np.inf] * len(models)
        batches: list[list[tuple[int, Realization]]] = []
        room = 0
        for index, model in enumerate(map(schur_form, models)):
            if np.all(np.diagonal(model.A) < 0) and self.is_finite(model.D):
                # One rule serves many models, until their poles outnumber the problem's.
                if room <= 0:
                    batches.append([])
                    room = len(self.poles) + 100
                batches[-1].append((index, model))
                room -= model.order
        for batch in batches:
            samples = self.sample(*(eigenvalues(model.A) for _, model in batch))
            for index, model in batch:
                errors[index] = samples.norm(samples.G - response(model, samples.points))
        return errors


def has_scalar_density(gains: Array) -> bool:
    """Tell whether ``W W^H`` is a multiple of the identity, for each `W` of a stack."""
    density = gains @ gains.conj().swapaxes(1, 2)
    first = density[:, :1, :1].real
    return bool(np.all(np.abs(density - first * np.eye(gains.shape[1])) <= _RANK_TOL * first))


def _is_scalar(weight: Realization) -> bool:
    """Tell whether the density is scalar at the frequency of every pole."""
    if len(weight.D) == 1:
        return True
    points = 1j * np.unique(np.append(0.0, np.abs(eigenvalues(weight.A))))
    # One point settles most matrices, and costs far less than all.
    trials = points[len(points) // 2 :][:1], points
    at_infinity = has_scalar_density(weight.D[None])
    return at_infinity and all(has_scalar_density(response(weight, s)) for s in trials)


def _seen(D: Array) -> tuple[Array, Array]:
    """Return orthonormal rows, and for each whether `D` maps it to something."""
    _, gains, directions = np.linalg.svd(D)
    return directions, np.arange(D.shape[1]) < np.sum(gains > _RANK_TOL * gains.max(initial=0.0))
