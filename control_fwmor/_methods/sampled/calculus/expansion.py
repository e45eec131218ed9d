"""One term's barrier to second order in the candidate's effect on the loop.

With ``W = (I - T^H T / t)^-1``, the barrier of a node has the gradient ``W T^H / t`` in `T`, and a
Hessian that is a sum of two Kronecker products. No singular vector is needed, and equal singular
values need no care.
"""

from __future__ import annotations

import numpy as np

from ...._linalg.realization import Array
from ..terms.evaluation import Evaluation
from ..terms.gains import Gains
from ..terms.stacks import adjoint, energies, inverses, times

# Below this share of the squared ceiling, a limit's `Y` is left out of the Hessian.
_FELT = 0.2


class Expansion:
    """At a fixed `t`, and summed over the nodes:

        Re trace(pull dQ) + trace(dQ^H A dQ B) / 2 + Re trace(Y dQ Y dQ) / 2.

    Attributes
    ----------
    T, L, R : ndarray
        Over the root of `t`. If the term `is_turned` they are those of its adjoint, which is tall.
    stiffness : float
        Twice its second derivative in ``log t``.
    relief : ndarray
        How much `pull` falls with ``log t``.
    """

    def __init__(self, at: Evaluation, gains: Gains) -> None:
        self.gains, self.is_h2 = gains, gains.term.p == 2
        root = np.sqrt(at.limit_ceiling if gains.term.is_limit else at.cost_ceiling)
        weights, self.ratios = at.weights(gains), gains.squared / root**2
        self._copies = gains.T.shape[1] if gains.term.by_rows else 1
        self.is_turned = gains.is_wide and not self.is_h2 or gains.term.by_rows
        inside = 1.0 if gains.term.is_limit or self.is_h2 else at.grid.counts[:, None, None]
        self._factor = inside / root
        L, R = self._stacked(gains.L * self._factor), self._repeated(gains.R)
        self.L, self.R = L, R = (adjoint(R), adjoint(L)) if self.is_turned else (L, R)
        self.T = T = self.tall(gains.T)
        self._TH = TH = adjoint(T)
        TL, A = times(TH, L), times(adjoint(L), L)
        if self.is_h2:
            # Each loop has one gain, so `W` is a number, which joins the weights.
            self.stiffness = float(weights @ (self.ratios / (1 - self.ratios) ** 2)[:, 0])
            self.weights, self._slack = weights, (1 - self.ratios[at.grid.owners])[:, :, None]
            weights = (at.grid.weights * weights[at.grid.owners])[:, None, None] / self._slack
            self._RW = R * weights
            self.pull = times(self._RW, TL)
            self.relief = self.pull / self._slack
        else:
            self.weights = weights = self._repeated(weights)[:, None, None]
            self.W = W = inverses(np.eye(T.shape[2]) - times(TH, T))
            # From `W` itself, with its rounding: most of the Hessian cancels against this.
            self.stiffness = float(np.vdot(W * weights, W - np.eye(T.shape[2])).real)
            self._RW, self._WTL = times(R, W) * weights, times(W, TL)
            A += times(adjoint(TL), self._WTL)
            pull = times(self._RW, TL)
            self.Y = (adjoint(pull) if self.is_turned else pull) / np.sqrt(weights)
            highest = self.ratios.ravel() if gains.term.by_rows else self.ratios[:, -1]
            self.is_felt = highest > _FELT * (gains.term.is_limit and not at.grid.slides)
            self.pull = self._at_nodes(pull)
            self.relief = self._at_nodes(times(self._RW, self._WTL))
        B = times(self._RW, adjoint(R))
        self.A, self.B = (B, A) if self.is_turned else (A, B)
        self.nodes = self._repeated(np.arange(len(gains.T)))

    def first_order(self, dQ: Array) -> Array:
        """Return the change of `T`."""
        dQ = self._repeated(dQ)
        return times(self.L, times(adjoint(dQ) if self.is_turned else dQ, self.R))

    def missed(self, trial: Gains, dT: Array) -> tuple[Array, float, Array]:
        """Return what a trial adds beyond first order: to `pull`, and to the force on ``log t``.

        The third is the same for the pull on `T`, without its factor `W`.
        """
        rest = self.tall(trial.T) - self.T - dT
        on_T = adjoint(rest)
        if self.is_h2:
            grid = self.gains.grid
            excess = energies(self.T + dT + rest) - energies(self.T + dT) + energies(dT)
            excess = np.add.reduceat(grid.weights * excess, grid.starts)
            force = float(self.weights @ (excess / self._slack[grid.starts, 0, 0] ** 2))
            return self.pull_of(on_T) + self.relief * excess[grid.owners, None, None], force, on_T
        change, mixed = dT + rest, times(self._TH, rest)
        excess = times(times(adjoint(change), change) + mixed + adjoint(mixed), self.W)
        force = float(np.vdot(self.W * self.weights, excess).real)
        on_T = on_T + times(excess, self._TH)
        return self.pull_of(on_T), force, on_T

    def pull_of(self, on_T: Array) -> Array:
        return self._at_nodes(times(self._RW, times(on_T, self.L)))

    def tall(self, T: Array) -> Array:
        T = self._stacked(T * self._factor)
        return adjoint(T) if self.is_turned else T

    def _stacked(self, M: Array) -> Array:
        """Where rows count by themselves, each becomes a node."""
        return M.reshape(-1, 1, M.shape[2]) if self._copies > 1 else M

    def _repeated(self, M: Array) -> Array:
        return np.repeat(M, self._copies, axis=0) if self._copies > 1 else M

    def summed(self, stack: Array) -> Array:
        """Add up the rows of each node, where they count by themselves."""
        if self._copies == 1:
            return stack
        return stack.reshape(-1, self._copies, *stack.shape[1:]).sum(axis=1)

    def _at_nodes(self, pull: Array) -> Array:
        return self.summed(adjoint(pull) if self.is_turned else pull)
