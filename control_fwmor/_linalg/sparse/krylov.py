"""Galerkin projection of a sparse model on its right and left rational Krylov spaces."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import dgemm

from ..realization import EPS, Array, Realization
from .deflation import Deflation
from .factors import SINGULAR_CONDITION, Singular
from .pencil import Solve

# The response's error is the product of the errors of the two spaces.
NEGLIGIBLE = 1e-9
# The least eigenvalue of a Gram matrix, relative to the largest, that has correct digits.
_RESOLVED = 500 * EPS
# A unit vector with less than this left, after a second orthogonalisation, was rounding.
_STILL_NEW = 0.1
# The residual that rounding alone gives an eigenvector, relative to the largest entry of `A`.
_RESIDUAL_FLOOR = 5e3 * EPS
# About this many solves cost as much as a factorisation; beyond five moments, few are new.
_SOLVES_PER_SHIFT, _MOST_MOMENTS = 20, 5

# A point, and the response there.
Sample = tuple[complex, Array]


class KrylovProjection(ABC):
    """An orthonormal basis for the sparse rest of a model, grown one factorisation at a time.

    Each factorisation serves a conjugate pair of shifts, both sides and several
    moments, and is then freed. The basis without the deepest moments gives a
    second, coarser model, against which the error is estimated.

    Attributes
    ----------
    kept : Realization
        The dense part, which the projected models leave out.
    samples : list of (complex, ndarray)
        The response of the whole sparse model at the shifts.
    """

    states_per_vector = 1

    def __init__(self, rest: Deflation) -> None:
        self._rest, self._tick, self.pencil = rest, rest.tick, rest.pencil
        self._depth = np.clip(_SOLVES_PER_SHIFT // sum(self.pencil.model.shape), 2, _MOST_MOMENTS)
        self.kept, self._B, self._C = rest.parts()
        self.samples: list[Sample] = []
        self._blocks: list[Array] = []
        self._coarse = np.zeros((0, 0))

    @property
    def order(self) -> int:
        """The number of states of the projected model."""
        return self._width

    @property
    def has_response(self) -> bool:
        """Whether the inputs and the outputs meet the sparse rest at all."""
        return bool(self._B.any() and self._C.any())

    def add(self, shift: complex) -> None:
        """Make the projected model interpolate at a shift. Raises LinAlgError at a pole."""
        *shallow, deepest = self._levels(shift)
        coordinates = self._extend([X for level in shallow for X in level])
        self._extend(deepest)
        padded = [
            np.pad(R, ((0, self._width - len(R)), (0, 0))) for R in (self._coarse, coordinates)
        ]
        self._coarse = la.orth(np.hstack(padded), rcond=NEGLIGIBLE)

    @abstractmethod
    def models(self) -> tuple[Realization, Realization]:
        """Return the projected model, and the coarser one."""

    @abstractmethod
    def confirms(self, pole: complex, accuracy: float) -> bool:
        """Tell whether an unstable pole that both models have is one of the full model."""

    @abstractmethod
    def _in_basis_terms(self, right: Array, left: Array) -> list[Array]:
        """Return what the basis must span, so that the projection holds these vectors."""

    @abstractmethod
    def _project(self, V: Array) -> None:
        """Extend the projected matrices by the newest block of the basis."""

    @property
    def _width(self) -> int:
        return sum(V.shape[1] for V in self._blocks)

    def _coordinates(self, X: Array) -> Array:
        return np.vstack([V.T @ X for V in self._blocks])

    def _levels(self, shift: complex) -> list[list[Array]]:
        """Return the right and left vectors of each moment."""
        solve, whole = self._rest.solver(shift)
        self._rest.free_origin()
        right = self._moments(solve, shift, self._B, "N")
        left = self._moments(solve, shift, self._C.T, "T")
        levels = [self._in_basis_terms(X, Y) for X, Y in zip(right, left, strict=True)]
        if shift != self._rest.discrete or not self._rest.integrators:
            self.samples.append((shift, self.pencil.C @ whole(self.pencil.B, "N") + self.pencil.D))
        return levels

    def _moments(self, solve: Solve, shift: complex, rhs: Array, side: str) -> Iterator[Array]:
        """Yield block Arnoldi vectors of the shifted inverse."""
        earlier: list[Array] = []
        for _ in range(self._depth):
            self._tick()
            X = solve(rhs, side)
            growth = np.abs(X).max(initial=0.0) * abs(shift - self._rest.discrete)
            if not growth <= SINGULAR_CONDITION * np.abs(rhs).max(initial=0.0):
                raise Singular("a shift is a pole")
            X = normalised(X)
            for Q in earlier:
                X -= Q @ (Q.conj().T @ X)
            X = _orthonormal(X)
            earlier.append(X)
            yield X
            rhs = self.pencil.times_E(self._rest.projected(X, side), side)

    def _extend(self, vectors: list[Array]) -> Array:
        """Add the vectors' real and imaginary parts; return their coordinates in the basis."""
        parts = [P for X in vectors for P in ((X.real, X.imag) if np.iscomplexobj(X) else (X,))]
        X = np.empty((len(parts[0]), sum(P.shape[1] for P in parts)), order="F")
        np.concatenate(parts, axis=1, out=X)
        coordinates = [self._take_out_basis(X)]
        # Gram matrices resolve only eight digits, so the new directions come in two rounds.
        for _ in range(2):
            self._tick()
            V = _orthonormal(X, floor=NEGLIGIBLE)
            self._take_out_basis(V)
            V = _orthonormal(V, floor=_STILL_NEW)
            if not V.shape[1]:
                break
            self._blocks.append(V)
            self._project(V)
            coordinates.append(V.T @ X)
            X = dgemm(-1.0, V, coordinates[-1], 1.0, X, overwrite_c=True)
        return np.vstack(coordinates)

    def _take_out_basis(self, X: Array) -> Array:
        """Orthogonalise a Fortran array against the basis, in place."""
        overlaps = [np.zeros((0, X.shape[1]))]
        for V in self._blocks:
            overlaps.append(V.T @ X)
            if X.size:
                dgemm(-1.0, V, overlaps[-1], 1.0, X, overwrite_c=True)
        return np.vstack(overlaps)

    def _bordered(self, M: Array, image: Array, dual_image: Array | None = None) -> Array:
        """Extend a projected matrix by the newest block; no dual image means symmetry."""
        columns = self._coordinates(image)
        rows = columns if dual_image is None else self._coordinates(dual_image)
        return np.hstack([np.vstack([M, rows[: len(M)].T]), columns])


class FirstOrderProjection(KrylovProjection):
    """A basis of whole states, for a model of any structure."""

    def __init__(self, rest: Deflation) -> None:
        super().__init__(rest)
        self._A = self._E = np.zeros((0, 0))
        # Only a definite E stays regular under every projection; any other is inverted.
        self._inverts_mass = not self.pencil.has_definite_mass
        self._projects_mass = self.pencil.E is not None and not self._inverts_mass
        # Left vectors count only up to those of the dense part, so they too can lie in the
        # invariant subspace of the rest, where no pole of the dense part can come back.
        self._normals = self.pencil.times_E(rest.left, "T")
        free = self._normals if self._inverts_mass else rest.left
        self._corrections = np.linalg.solve(free.T @ self._normals, free.T).T

    def models(self) -> tuple[Realization, Realization]:
        B = self._coordinates(self.pencil.solve_E(self._B) if self._inverts_mass else self._B)
        fine = Realization(self._A, B, self._coordinates(self._C.T).T, self.pencil.D)
        Q = self._coarse
        coarse = fine.projected(Q.T, Q)
        if not self._projects_mass:
            return fine, coarse
        return _explicit(fine, self._E), _explicit(coarse, Q.T @ self._E @ Q)

    def confirms(self, pole: complex, accuracy: float) -> bool:
        """Look in the basis for an eigenvector of the full model."""
        projected = self._E if self._projects_mass else np.eye(self.order)
        y = np.linalg.svd(self._A - pole * projected)[2][-1].conj()
        parts = np.split(y, np.cumsum([V.shape[1] for V in self._blocks])[:-1])
        x = np.zeros(self.pencil.order, dtype=complex)
        for V, part in zip(self._blocks, parts, strict=True):
            x += V @ part.real + 1j * (V @ part.imag)
        Ex = self.pencil.times_E(x)
        allowed = accuracy * np.linalg.norm(Ex) + _RESIDUAL_FLOOR * self.pencil.size
        return bool(np.linalg.norm(self.pencil.times_A(x) - pole * Ex) <= allowed)

    def _in_basis_terms(self, right: Array, left: Array) -> list[Array]:
        return [right, self.pencil.times_E(left, "T") if self._inverts_mass else left]

    def _take_out_basis(self, X: Array) -> Array:
        if self._normals.size:
            X -= self._corrections @ (self._normals.T @ X)
        return super()._take_out_basis(X)

    def _project(self, V: Array) -> None:
        pencil, image = self.pencil, self.pencil.times_A(V)
        if self._inverts_mass:
            dual_image = pencil.times_A(pencil.solve_E(V, "T"), "T")
            self._A = self._bordered(self._A, pencil.solve_E(image), dual_image)
            return
        self._A = self._bordered(
            self._A, image, None if pencil.symmetric else pencil.times_A(V, "T")
        )
        if self._projects_mass:
            self._E = self._bordered(self._E, pencil.times_E(V))


def normalised(X: Array) -> Array:
    """Give the columns unit length; those that are zero stay so."""
    lengths = np.linalg.norm(X, axis=0)
    return X / np.where(lengths > 0, lengths, 1.0)


def _orthonormal(X: Array, floor: float = _RESOLVED) -> Array:
    """Span the directions of a tall matrix above `floor` that its Gram matrix resolves."""
    squares, directions = np.linalg.eigh(X.conj().T @ X)
    kept = squares > max(floor**2, _RESOLVED * squares.max(initial=0.0))
    return ((directions[:, kept] / np.sqrt(squares[kept])).T @ X.T).T


def _explicit(model: Realization, E: Array) -> Realization:
    """Absorb a definite `E` by its Cholesky factor, which keeps a symmetric `A` symmetric."""
    inverse = la.solve_triangular(np.linalg.cholesky(E), np.eye(len(E)), lower=True)
    return model.projected(inverse, inverse.T)
