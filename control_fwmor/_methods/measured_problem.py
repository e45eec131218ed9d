"""The plain problem of a measured response: its norm is a sum over the points of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._linalg.realization import Array
from .gramians import Balancing, sampled_factors
from .plain import PlainProblem, Samples, has_scalar_density


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredProblem(PlainProblem):
    """`G` is a fit of high order, which only gives starts; `Wi` and `Wo` are not used.

    Attributes
    ----------
    data : Samples
        With a peak gain near one.
    matched : ndarray
        The gain that a model must have at each of the `matched_points`.
    rates : ndarray
        The slowest decay and the fastest pole that the data can show.
    most_states : int
        The highest order that the data determine.
    """

    data: Samples
    matched: Array
    rates: Array
    most_states: int

    def transposed(self) -> MeasuredProblem:
        points, weights, G, Wi, Wo = self.data
        data = Samples(points, weights, *(M.swapaxes(1, 2) for M in (G, Wo, Wi)))
        return replace(self, G=self.G.transposed(), data=data, matched=self.matched.swapaxes(1, 2))

    def sample(self, *more_poles: Array) -> Samples:
        return self.data

    @property
    def highest_order(self) -> int:
        return self.most_states

    @cached_property
    def balancing(self) -> Balancing:
        points, weights, _, Wi, Wo = self.data
        return Balancing(self.G, sampled_factors(self.G, points, weights, Wi, Wo))

    @cached_property
    def poles(self) -> Array:
        return -self.rates + 0j

    @cached_property
    def has_matrix_output_weight(self) -> bool:
        return not has_scalar_density(self.data.Wo.swapaxes(1, 2))

    @cached_property
    def has_matrix_input_weight(self) -> bool:
        return not has_scalar_density(self.data.Wi)

    @cached_property
    def matched_values(self) -> Array:
        return self.matched

    @cached_property
    def finite_feedthroughs(self) -> Array:
        return np.eye(self.G.D.size)
