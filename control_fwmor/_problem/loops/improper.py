"""A controller that differentiates, as an ideal PID does: ``K = Kp + s D1 + s^2 D2 + ...``.

Its loop is written as a descriptor model, with the derivatives of `y` as states. Eliminating
those leaves the true poles, whatever the relative degree of the plant.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..._linalg.dense.schur import rough_peaks
from ..._linalg.realization import EPS, Array, Realization
from ..._linalg.sparse.descriptor import explicit
from ..._linalg.sparse.pencil import SparseRealization
from ..norms import norm
from ..poles.split import Split
from ..weighting import Weighting

# A gain at infinity below this share of the peak is what rounding leaves of a zero.
_ROLLED_OFF = EPS**0.5


def improper_lft(
    plant: Realization, Kp: Realization, derivatives: Sequence[Array], sign: float
) -> Realization | None:
    """Close a generalised plant by ``u = sign K y``; None if the result is not proper."""
    (A, B, C, D), (Ak, Bk, Ck, Dk), (m, p) = plant, Kp, Kp.shape
    z, y, w, u = slice(-p), slice(-p, None), slice(-m), slice(-m, None)
    chain = len(derivatives) * p
    # The states are those of the plant and of Kp, y and its derivatives, and u.
    ends = np.cumsum([0, len(A), len(Ak), p + chain, m])
    x, xk, ys, us = map(slice, ends[:-1], ends[1:])
    y0 = slice(ys.start, ys.start + p)
    M = la.block_diag(A, Ak, -np.eye(p + chain), -np.eye(m))
    E = la.block_diag(np.eye(ys.start), -np.eye(p + chain, k=-p), np.zeros((m, m)))
    M[x, us], M[xk, y0], M[y0, x], M[y0, us] = B[:, u], Bk, C[y], D[y, u]
    M[us, xk], M[us, ys] = sign * Ck, sign * np.hstack([Dk, *derivatives])
    inputs, outputs = np.zeros((len(M), B[:, w].shape[1])), np.zeros((len(C[z]), len(M)))
    inputs[x], inputs[y0], outputs[:, x], outputs[:, us] = B[:, w], D[y, w], C[z], D[z, u]
    loop = SparseRealization(sp.csc_array(M), inputs, outputs, D[z, w], sp.csc_array(E))
    try:
        return explicit(loop)
    except np.linalg.LinAlgError:  # A `ValueError` too, but one that shows nothing improper.
        raise
    except ValueError:
        return None


def with_loop_inputs(plant: Realization) -> Realization:
    """Return the generalised plant from `d`, `n` and `u` to `y`, as error and as measurement."""
    (A, B, C, D), outputs = plant, plant.shape[0]
    inputs = np.hstack([B, np.zeros((len(A), outputs)), B])
    direct = np.hstack([D, np.eye(outputs), D])
    return Realization(A, inputs, np.vstack([C, C]), np.vstack([direct, direct]))


def improper_peak(dKp: Split, dD: Sequence[Array], W: Realization) -> float:
    """Return the L-infinity norm of ``[dKp, I] [W; sum(s^j dDj W)]``."""
    (A, B, C, D), identity = W, np.eye(len(dD[0]))
    rest = W._replace(C=0 * dD[0] @ C, D=0 * dD[0] @ D)
    for gain in dD[::-1]:  # Horner's scheme.
        rest = rest._replace(C=rest.C + gain @ C, D=rest.D + gain @ D)
        if np.any(np.abs(rest.D) > _ROLLED_OFF * rough_peaks(rest).max()):
            return np.inf
        rest = rest._replace(C=rest.C @ A, D=rest.C @ B)
    weight = Realization(A, B, np.vstack([C, rest.C]), np.vstack([D, rest.D]))
    error = Split(_beside(dKp.kept, 0 * identity), _beside(dKp.stable, identity), False)
    return norm(error, Weighting(error.stable.shape, False, weight), np.inf, beyond_axis=True)


def _beside(model: Realization, gain: Array) -> Realization:
    """Return ``[model, gain]``."""
    B = np.pad(model.B, ((0, 0), (0, gain.shape[1])))
    return model._replace(B=B, D=np.hstack([model.D, gain]))
