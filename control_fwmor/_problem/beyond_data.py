"""Keep the gain of a fit bounded where nothing was measured.

A fit can buy a little phase within the data by a huge resonance outside them. Such a fit is made
again with a price on the gain there, in the form of added points whose value is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._linalg.dense.schur import eigenvalues, response, schur_form
from .._linalg.quadrature import largest_gains
from .._linalg.realization import Array, Realization
from .._methods.protocol import Outcome, Solver
from .measures.measurement import Measurement
from .sweep import EXACT

# The gain outside the data that is put up with, over their peak.
MOST_GAIN = 10.0
# The error that this gain costs at the added points, over the error of the wild fit.
_PRICES = (0.5, 2.0, 8.0)
# A tame fit may have this many times the error. Beyond it, the data themselves call for the gain.
_MOST_LOSS = 4.0
# The added points, as ratios to an end of the data. They are densest where poles help the fit most.
_OUTWARDS = 1 + np.geomspace(0.05, 300, 30)


def gain_outside(data: Measurement, model: Realization) -> tuple[float, float]:
    """Return the gains below and above the data, over their peak.

    Below them only resonances count: a slow real pole continues the slope of an integrator.
    """
    model, (low, high) = schur_form(model), data.omega[[0, -1]]
    poles = eigenvalues(model.A)
    resonances = poles.imag[poles.imag > -poles.real]
    below, above = resonances[resonances < low], resonances[resonances > high]
    gains = largest_gains(response(model, 1j * np.concatenate([below, above, high * _OUTWARDS])))
    gains = gains / (data.peak or 1.0)
    return float(gains[: len(below)].max(initial=0.0)), float(gains[len(below) :].max())


class TameBeyondData(Solver):
    """Replaces the wild fits of `solver`; `refit` fits one order to other data."""

    def __init__(
        self,
        solver: Solver,
        data: Measurement,
        p: float,
        refit: Callable[[Measurement, int], Outcome],
    ) -> None:
        super().__init__(solver.settings)
        self._solver, self._data, self._p, self._refit = solver, data, p, refit
        self.monotone = solver.monotone

    def reduce(self, orders: Sequence[int]) -> list[Outcome]:
        return list(map(self._tamed, self._solver.reduce(orders), orders))

    def orders_to_try(self, error: float) -> tuple[int, int]:
        return self._solver.orders_to_try(error)

    def _tamed(self, wild: Outcome, order: int) -> Outcome:
        data, omega = self._data, np.zeros(0)
        gains, error = gain_outside(data, wild.model), data.relative_misfit(wild.model, self._p)
        if max(gains) <= MOST_GAIN or error <= EXACT:
            return wild
        best = wild
        for price in _PRICES:
            omega = np.union1d(omega, self._points_on_wild_sides(gains))
            priced = data.with_zeros_at(omega, price * error / MOST_GAIN, self._p)
            fit = self._refit(priced, order)
            if data.relative_misfit(fit.model, self._p) > _MOST_LOSS * error:
                break
            if max(gains := gain_outside(data, fit.model)) <= MOST_GAIN:
                best = replace(fit, error=None) if fit.converged or best is wild else best
                if fit.converged:
                    break
        return best

    def _points_on_wild_sides(self, gains: tuple[float, float]) -> Array:
        sides = np.array([self._data.omega[0] / _OUTWARDS, self._data.omega[-1] * _OUTWARDS])
        return sides[np.greater(gains, MOST_GAIN)].ravel()
