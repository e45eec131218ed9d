"""The two functions that the weighted H2 cost is a closed form of.

With ``M = W W~`` the spectral density of the weight, `Psi` is its stable half,
``M(s) = Psi(s) + Psi(-s)^T``, and ``F = F[G]`` is the stable part of ``G M``. For a
pole term ``T / (s + shift)``,

    <G, T / (s + shift)>  =  sum(F(shift) * T)
    F[T / (s + shift)](s)  =  T (Psi(s) + Psi(shift)^T) / (s + shift).

With a matrix weight on the output, matrices are flattened into rows and `M` is the
Kronecker product of the two densities; where both are scalar, so is `M`.
"""

from __future__ import annotations

import numpy as np

from .._linalg.basis import BasisValues, CauchyValues, stable_part
from .._linalg.realization import EPS, Array
from .measured_problem import MeasuredProblem
from .modes import squared_norms
from .plain import PlainProblem

# Complex numbers in one table of Psi: 1 GB.
_MOST_ENTRIES = 6e7
# Relative to the largest: the energy of a direction of `D` that is lost in rounding, and the
# one that such a direction is given where a constraint needs it.
_UNSEEN_ENERGY, _NOMINAL_ENERGY = 500 * EPS, 1e-10


class H2Objective:
    """`Psi` and `F` of a problem, expanded once so that any shift costs O(order).

    Attributes
    ----------
    energy : float
        The squared weighted norm of `G`.
    separable : bool
        Whether every input poses the same least-squares problem, apart from the others.
    feedthroughs : ndarray
        The directions in which `D` may move, flattened into orthonormal rows that
        are orthogonal in the weighted inner product too.
    feedthrough_energies, feedthrough_overlaps : ndarray
        Their squared weighted norms, and their inner products with `G`.
    """

    def __init__(self, problem: PlainProblem) -> None:
        self.problem = problem
        self.outputs, self.inputs = problem.G.shape
        pairs = self.outputs * self.inputs
        self.samples = samples = problem.sample(problem.weight_poles)
        if problem.has_matrix_output_weight and pairs**2 * 2 * len(samples.points) > _MOST_ENTRIES:
            raise ValueError(
                f"the error of this {self.outputs} x {self.inputs} model is weighted by matrices "
                "on both sides, which needs too much memory for this method. Use "
                "`fw_balanced_reduction`, or reduce groups of channels separately."
            )
        points, weights = samples.points, samples.weights
        density = self._density(samples.Wo, samples.Wi)
        limit = self._density_at_infinity()
        density -= limit
        self.width = len(limit)
        self.separable = self.width == 1 and not problem.matched_points
        pulled = samples.pull_back(samples.G).reshape(len(points), -1)

        self._F, self._psi = self._expanded(pulled, density.reshape(len(points), -1))
        self._psi_limit = limit / 2

        self.energy = samples.norm(samples.G) ** 2
        self._density_norm = np.sqrt(weights @ np.linalg.norm(density, axis=(1, 2)) ** 2)
        self._limit_norm = np.linalg.norm(limit)
        self._choose_feedthroughs(np.tensordot(weights, density.real, 1), weights @ pulled.real)

    def basis(self, shifts: Array) -> BasisValues | CauchyValues:
        return BasisValues(self.problem.poles[: len(self._F)], shifts)

    def evaluate(self, basis: Array, derivative: bool = False) -> tuple[Array, Array]:
        """Return `Psi` and the flattened `F` from basis values, or their derivatives."""
        psi = (basis[:, : len(self._psi)] @ self._psi).reshape(-1, self.width, self.width)
        return psi if derivative else psi + self._psi_limit, basis @ self._F

    def times(self, T: Array, psi: Array) -> Array:
        """Multiply the flattened matrices in ``T[k]`` from the right by ``psi[k]``."""
        if self.width == 1:
            return T * psi.reshape(len(T), *(1,) * (T.ndim - 1))
        if T.size == 0:
            return T.astype(complex)
        return (T.reshape(len(T), -1, self.width) @ psi).reshape(T.shape)

    def magnitude(self, decay: Array) -> Array:
        """Bound `Psi` at shifts with these real parts; its rounding error is in proportion."""
        return self._density_norm / np.sqrt(decay) + self._limit_norm

    def _expanded(self, pulled: Array, density: Array) -> tuple[Array, Array]:
        """Return the coefficients of `F` and of `Psi` in the `basis`."""
        problem, (points, weights, *_) = self.problem, self.samples
        both = stable_part(problem.poles, points, weights, np.hstack([pulled, density]))
        F, psi = np.hsplit(both, [pulled.shape[1]])
        return _without_cancelled_poles(problem, F).copy(), psi[: len(problem.weight_poles)].copy()

    def _density_at_infinity(self) -> Array:
        return self._density(self.problem.Wo.D[None], self.problem.Wi.D[None])[0]

    def _density(self, Wo: Array, Wi: Array) -> Array:
        inputs = Wi @ Wi.conj().swapaxes(1, 2)
        outputs = Wo.swapaxes(1, 2) @ Wo.conj()
        if not self.problem.has_matrix_output_weight:
            width = self.inputs if self.problem.has_matrix_input_weight else 1
            return outputs[:, :1, :1].real * inputs[:, :width, :width]
        width = self.outputs * self.inputs
        return np.einsum("kij,kab->kiajb", outputs, inputs).reshape(-1, width, width)

    def _choose_feedthroughs(self, covariance: Array, overlap: Array) -> None:
        basis = self.problem.finite_feedthroughs
        if not self.problem.free_feedthrough:
            basis = basis[:0]
        if self.width == 1:
            # A scalar weight leaves every entry free or none, and gives all the same energy.
            basis, energies = np.eye(*basis.shape), np.full(len(basis), covariance.item())
        else:
            weighted = (basis.reshape(-1, self.width) @ covariance).reshape(basis.shape)
            energies, rotation = np.linalg.eigh(weighted @ basis.T)
            basis = rotation.T @ basis
        scale = np.abs(covariance).max() or 1.0
        seen = energies > _UNSEEN_ENERGY * scale
        if self.problem.matched_points:
            # A direction that the weight ignores can still serve a constraint.
            energies, seen = np.where(seen, energies, _NOMINAL_ENERGY * scale), np.ones_like(seen)
        self.feedthroughs = basis[seen]
        self.feedthrough_energies = energies[seen]
        self.feedthrough_overlaps = self.feedthroughs @ overlap


class _MeasuredObjective(H2Objective):
    """On data the stable part of `f` is ``sum(weights f(z) / (s - z))``, over both half axes."""

    def basis(self, shifts: Array) -> CauchyValues:
        return CauchyValues(np.append(self.samples.points, -self.samples.points), shifts)

    def _expanded(self, pulled: Array, density: Array) -> tuple[Array, Array]:
        F, psi = (values * self.samples.weights[:, None] / 2 for values in (pulled, density))
        return np.vstack([F, F.conj()]), np.vstack([psi, psi.conj()])

    def _density_at_infinity(self) -> Array:
        return np.zeros_like(super()._density_at_infinity())


def objective_of(problem: PlainProblem) -> H2Objective:
    return (_MeasuredObjective if isinstance(problem, MeasuredProblem) else H2Objective)(problem)


def _without_cancelled_poles(problem: PlainProblem, coefficients: Array) -> Array:
    """Drop the terms for the poles of `G` if they are rounding: a loop's weight cancels them."""
    energies = squared_norms(coefficients) / np.abs(problem.poles.real)
    count = len(problem.weight_poles)
    rounding = (2 * len(energies) * EPS) ** 2 * energies.sum()
    return coefficients[:count] if count and energies[count:].sum() <= rounding else coefficients
