"""A weighted peak that no stable model of an order can beat.

Under antistable weights with the same gain, the stable part of a weighted model has no more
states than the model. So the error of order `r` is at least the Hankel singular value `r + 1`
of the stable part of the weighted full model (Adamjan, Arov and Krein).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..._linalg.dense.scaling import equilibrated
from ..._linalg.dense.zeros import antistable_factor
from ..._linalg.realization import Array, Realization, on_every_channel
from ..._methods.gramians import Balancing
from ..weighting import Weighting

# Mirroring a weight of this order takes about a minute, and grows with its cube.
_MOST_WEIGHT_STATES = 1000


def least_peaks(stable: Realization, weighting: Weighting) -> Array | None:
    """Return the bound for each order from zero, as far as it stands clear of rounding."""
    if not stable.order:
        return np.zeros(0)
    if any(W and W.order > _MOST_WEIGHT_STATES for W in (weighting.input, weighting.output)):
        return None
    Wo = None if weighting.output is None else weighting.output.transposed()
    try:
        B, C = _weighted_inputs(stable, weighting.input), _weighted_inputs(stable.transposed(), Wo)
        part = Realization(stable.A, B, C[::-1].T, np.zeros((C.shape[1], B.shape[1])))
        balancing = Balancing(equilibrated(part))
    except np.linalg.LinAlgError:
        return None
    return balancing.values[: balancing.clear_rank]


def _weighted_inputs(G: Realization, W: Realization | None) -> Array:
    """Return the `B` of the stable part of ``G V``, for an antistable `V` with the gain of `W`."""
    if W is None:
        return G.B
    V = antistable_factor(W)
    V = on_every_channel(V, G.shape[1]) if W.shape == (1, 1) else V
    B = G.B @ V.D
    if V.order:
        B = B + la.solve_sylvester(G.A + 0j, -V.A, G.B @ V.C) @ V.B
    # With its conjugate beside it, a complex factor is as good as a real one.
    return np.hstack([B.real, B.imag])
