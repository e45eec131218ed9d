"""Frequency-limited Gramians, by quadrature: any weight that can be evaluated will do."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

from ..._linalg.dense.schur import eigenvalues
from ..._linalg.realization import Realization
from ..._methods.gramians import Balancing, sampled_factors
from ..._methods.plain import PlainProblem
from .weighted_norm import WeightedNorm


@dataclass(frozen=True, eq=False, kw_only=True)
class LimitedProblem(PlainProblem):
    """A plain problem that is balanced by other Gramians, in the caller's units."""

    stable: Realization
    norm: WeightedNorm

    @classmethod
    def of(cls, problem: PlainProblem, stable: Realization, norm: WeightedNorm) -> LimitedProblem:
        """`problem.G` must be `stable` in other units of time and gain, which no Gramian sees."""
        values = {field.name: getattr(problem, field.name) for field in fields(problem)}
        return cls(**values, stable=stable, norm=norm)

    @cached_property
    def balancing(self) -> Balancing:
        points, weights = self.norm.rule(eigenvalues(self.stable.A))
        factors = sampled_factors(self.stable, points, weights, *self.norm.weights_at(points))
        return Balancing(self.G, factors)
