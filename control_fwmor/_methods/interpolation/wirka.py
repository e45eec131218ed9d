"""W-IRKA (Anić, Beattie, Gugercin and Antoulas): a heuristic for SISO models.

The weight enters only through the first shifts. The left basis stays at those,
and the right one follows the mirrored poles of the reduced model.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.realization import Realization
from ..modes import Modes, order_of
from ..starts import dominant_shifts, filled_up, with_directions
from .fixed_point import FixedPoint, Projection


class Wirka(FixedPoint):
    """Weighted IRKA, from two dominant poles of the weight and the rest from `G`."""

    default_start = "dominant"

    def start(self, init: str | Realization | Modes, order: int) -> Modes:
        if not isinstance(init, str) or init != "dominant":
            return super().start(init, order)
        of_weight = dominant_shifts(self.problem.Wi, min(2, order))
        of_model = dominant_shifts(self.problem.G, order - order_of(of_weight))
        shifts = filled_up(self.problem, np.unique(np.append(of_weight, of_model)), order)
        return with_directions(self.problem, shifts)

    def projection(self, start: Modes) -> Projection:
        left = self.left_basis(start._replace(C=np.ones_like(start.C)))

        def project(data: Modes) -> Realization:
            columns = np.ones_like(data.B) @ self.problem.G.B.T
            return self.project(left, self.right_basis(data, columns))

        return project
