"""Gradient, Hessian and damped Newton steps for a `ModalFit`."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from ..._linalg.realization import Array
from ..modes import outer, squared_norms
from ..tangents import interpolation_gaps, relative_gaps
from .modal_fit import ModalFit
from .pole_terms import Terms, complex_from, kernel, parameters, products, real_products, real_rows

# One step changes a decay rate by at most this factor, so it never crosses the axis.
_STRIDE = 5.0


class ModalStep:
    """The quadratic model of half the cost around a fit.

    A mode's parameters are the entries of its output direction but the largest, which
    is held at one, and then its shift. Steps are measured relative to the decay
    rates, in which unit a move changes a mode's response by a like share anywhere.

    A mode's terms are the tangents of those parameters, then the mode itself, from
    which the shift's products follow, and then the tangents of its input direction.

    Attributes
    ----------
    gradient : ndarray
        The gradient: the residuals of the paper's interpolation conditions.
    """

    def __init__(self, fit: ModalFit, newton: bool = True) -> None:
        self.fit, self._newton = fit, newton
        objective, outputs = fit.objective, fit.objective.outputs
        self._psi, self._F = [fit.psi], [fit.F]
        for derivative in fit.basis.derivatives(2 if newton else 1):
            psi, F = objective.evaluate(derivative, derivative=True)
            self._psi.append(psi)
            self._F.append(F)
        self._pole, self._whole = outputs - 1, outputs
        self._selectors = _other_entries(outputs)[fit.pivots]
        self._places = parameters(fit.is_pair, outputs + 1, 0, outputs)
        units = np.ones((len(fit.pivots), outputs + 1, 2))
        units[:, self._pole] = fit.modes.shifts.real[:, None]
        self._units = units.ravel()[self._places]
        self._assemble()

    @property
    def residual(self) -> float:
        """The worst relative residual of the interpolation conditions."""
        return max(relative_gaps(self.fit.modes, self._moments, self._F))

    def solve(self, damping: float) -> tuple[Array, float]:
        """Return a damped step, and the fall of the cost that it predicts.

        The step is Newton's where the damped Hessian is definite, else Gauss-Newton's.
        """
        dampings = damping / self._units**2
        for exact in (True, False) if self._newton else (False,):
            matrix = (self.hessian if exact else self.gauss_newton).copy()
            matrix.ravel()[:: len(matrix) + 1] += dampings
            _, step, failed = dposv(matrix.T, -self.gradient, lower=1, overwrite_a=1)
            if not failed:
                return step, float((dampings * step - self.gradient) @ step)
        raise np.linalg.LinAlgError("the Gauss-Newton matrix is lost in rounding")

    def take(self, step: Array, ridge: float) -> ModalFit:
        fit = self.fit
        shifts, _, C = fit.modes
        change = complex_from(step, self._places, (len(C), self._whole + 1))
        move = change[:, self._pole]
        C = C + (change[:, None, : self._pole] @ self._selectors)[:, 0]
        growth = move.real / shifts.real
        growth = np.minimum(1 + np.abs(growth), _STRIDE) ** np.sign(growth)
        shifts = shifts.real * growth + 1j * (shifts.imag + move.imag)
        return ModalFit(fit.objective, fit.limits, shifts, C, ridge)

    @cached_property
    def gauss_newton(self) -> Array:
        return self._reduced(self._penalty(exact=False))

    @cached_property
    def hessian(self) -> Array:
        """The exact Hessian; the second derivatives of the model couple no two modes."""
        modes, pole, linear = self.fit.modes, self._pole, self._whole + 1
        (count, inputs), outputs = modes.B.shape, self._whole
        values, slopes, curvatures = self._moments
        right, left, hermite = interpolation_gaps(modes, slopes, curvatures)
        second = np.zeros((count, linear, linear + inputs), dtype=complex)
        second[:, :pole, linear:] = self._selectors @ values.reshape(count, outputs, inputs)
        second[:, pole, linear:] = left
        mixed = (self._selectors @ right[:, :, None])[:, :, 0]
        second[:, :pole, pole] = second[:, pole, :pole] = mixed
        second[:, pole, pole] = hermite[:, 0]
        parts = np.stack([second, 1j * second], axis=2).conj().view(float)
        return self._reduced(self._penalty(exact=True) - parts.reshape(self._blocks.shape))

    @cached_property
    def _moments(self) -> list[Array]:
        return self.fit.error_moments(self.fit.modes.shifts, self._psi, self._F)

    def _terms(self) -> Terms:
        """Return the terms, with the derivative of the numerator in the place of the shift's."""
        fit, pole, linear = self.fit, self._pole, self._whole + 1
        shifts, B, C = fit.modes
        inputs = B.shape[1]
        left = C[:, None].repeat(linear + inputs, axis=1)
        right = B[:, None].repeat(linear + inputs, axis=1)
        left[:, :pole], right[:, linear:] = self._selectors, np.eye(inputs)
        terms = Terms.of(fit.objective, left, right, shifts, fit.psi)
        terms.U[:, pole] = fit.objective.times(terms.T[:, pole], self._psi[1].swapaxes(1, 2))
        terms.T[:, pole] = 0
        return terms

    def _assemble(self) -> None:
        """Form the products of the tangents among themselves and with the linear ones.

        A product is ``N / (a + b)`` for shifts `a` and `b`, so its derivative in `a`
        is ``(N' - product) / (a + b)``. `N'` is the numerator of a term with
        ``T = 0`` and ``U = b Psi'^T``; the product is that of the mode itself.
        """
        fit, pole, whole = self.fit, self._pole, self._whole
        shifts, B, C = fit.modes
        (count, inputs), terms = B.shape, self._terms()
        kinds, rows = whole + 1 + inputs, terms.leading(whole + 1)
        both, inverse = products(rows, terms), kernel(shifts, shifts)
        both[:, :, pole] -= both[:, :, whole] * inverse[..., None]
        both[..., pole] -= both[..., whole] * inverse[:, :, None]
        both[:, :, pole, :, pole] += both[:, :, whole, :, whole] * inverse**2
        self._gram = real_products(both)
        blocks = self._gram.reshape(count, 2 * whole + 2, count, 2 * kinds)
        self._blocks = np.einsum("kakb->kab", blocks)
        self._plain_blocks = self._blocks.copy()
        self._own = parameters(fit.is_pair, kinds, 0, whole)
        self._linear = parameters(fit.is_pair, kinds, whole + 1)
        self._feedthrough = fit.feedthrough_products(rows, self._places)

        # Half the slope of the cost is the product with Gr, less that with G.
        slopes = np.zeros((count, whole + 1), dtype=complex)
        values, derivatives = (F.reshape(count, whole, inputs) @ B[:, :, None] for F in self._F[:2])
        slopes[:, :pole] = (self._selectors @ values)[:, :, 0]
        slopes[:, pole] = (C[:, None] @ derivatives)[:, 0, 0]
        parts = self._gram[:, 2 * whole :: 2 * kinds].sum(axis=1)
        parts -= slopes.conj().ravel().view(float)
        parts += self._size_slopes()
        self.gradient = parts[self._places] + self._feedthrough @ fit.solution[len(fit.places) :]
        self._constraints = None
        if fit.objective.problem.matched_points:
            residues = outer(rows.S, rows.T)
            values = fit.constraint_rows(residues, shifts)
            values[:, pole] = -fit.constraint_rows(residues[:, whole:], shifts, 2)[:, 0]
            self._constraints = real_rows(values)[self._places]
            self.gradient -= self._constraints @ fit.multipliers.ravel()

    def _size_slopes(self) -> Array:
        """Return half the ridge's slope; a mode's squared peak is ``|c|^2 |b|^2 / decay^2``."""
        fit, pole = self.fit, self._pole
        shifts, _, C = fit.modes
        self._lengths = squared_norms(C)
        log_slopes = np.zeros((len(C), pole + 2), dtype=complex)
        log_slopes[:, :pole] = (self._selectors @ C[:, :, None])[:, :, 0] / self._lengths[:, None]
        log_slopes[:, pole] = -1 / shifts.real
        self._log_slopes = log_slopes.view(float)
        straying, *self._straying_curvatures = fit.limits.excess_derivatives(shifts)
        slopes = fit.peaks[:, None] * log_slopes
        slopes[:, pole] += straying
        return fit.ridge * slopes.ravel().view(float)

    def _penalty(self, exact: bool) -> Array | float:
        """Return each mode's share of the ridge's Hessian, or of its Gauss-Newton matrix."""
        fit, slopes, x = self.fit, self._log_slopes, 2 * self._pole
        if not fit.ridge:
            return 0.0
        linear = (fit.peak_factors[:, None] * fit.modes.B).view(float)
        columns = np.concatenate([fit.peaks[:, None] * slopes, linear], axis=1)
        blocks = (1 + exact) * slopes[:, :, None] * columns[:, None]
        blocks[:, :x, :x] = (fit.peaks / self._lengths)[:, None, None] * np.eye(x)
        along, across = self._straying_curvatures
        blocks[:, x, x] = (1 + exact / 2) * blocks[:, x, x] + along
        blocks[:, x + 1, x + 1] = across
        return fit.ridge * blocks

    def _reduced(self, blocks: Array | float) -> Array:
        """Add a block for each mode to the products, and eliminate the linear parameters."""
        np.add(self._plain_blocks, blocks, out=self._blocks)
        rows = self._gram[self._places]
        coupling = np.concatenate([rows.take(self._linear, axis=1), self._feedthrough], axis=1)
        Z, V = self.fit.eliminate(coupling, self._constraints)
        matrix = rows.take(self._own, axis=1)
        matrix -= Z.T @ Z
        return matrix + V.T @ V if len(V) else matrix


@cache
def _other_entries(size: int) -> Array:
    """Return for each entry of a vector the rows of the identity that select the others."""
    return np.array([np.delete(np.eye(size, dtype=complex), k, axis=0) for k in range(size)])
