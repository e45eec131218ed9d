"""What a peak's derivatives gain where the nodes slide with the poles.

At fixed frequencies a resonance can move by only its own width in one step, and a long valley
looks like a minimum. A node that keeps its phase stays on the resonance.
"""

from __future__ import annotations

import numpy as np

from ...._linalg.realization import Array
from ..terms.stacks import adjoint, times
from .expansion import Expansion
from .parameters import Parameters


class Slide:
    """For one term, whose `T` has the derivatives `slopes` in the frequency."""

    def __init__(self, term: Expansion, slopes: Array, parameters: Parameters) -> None:
        self._term, self._slopes, self._parameters = term, term.tall(slopes), parameters
        self._weighted = times(self._slopes, term.W) * term.weights
        self.gradient = self.force(adjoint(term.T))
        self.relief = self.force(times(term.W, adjoint(term.T)))

    def force(self, on_T: Array) -> Array:
        """Return the gradient in `x` that a pull on `T` exerts through the nodes."""
        return self._on_nodes(on_T) @ self._parameters.node_speeds

    def first_order(self, x: Array) -> Array:
        return self._slopes * (self._parameters.node_speeds @ x)[self._term.nodes, None, None]

    def hessian(self) -> Array:
        term, parameters, S = self._term, self._parameters, self._slopes
        mixed = times(adjoint(term.T), S)
        on_T = adjoint(S) + times(times(mixed + adjoint(mixed), term.W), adjoint(term.T))
        rows = times(parameters.right, times(term.pull_of(on_T), parameters.left)).real
        rows, speeds = rows.swapaxes(1, 2).reshape(len(rows), -1), parameters.node_speeds
        half = speeds.T @ (rows + self._on_nodes(on_T)[:, None] / 2 * speeds)
        return half + half.T

    def _on_nodes(self, on_T: Array) -> Array:
        return self._term.summed(np.einsum("nij,nji->n", on_T, self._weighted).real)
