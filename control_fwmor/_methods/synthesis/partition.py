"""A generalised plant on arrays: ``[z; y] = P [w; u]``, closed by ``u = K y``."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.interconnection import closed_loop
from ..._linalg.realization import Array, Realization, channel, static_gain


class Partition(NamedTuple):
    """The blocks of a generalised plant; index 1 stands for `w` and `z`, 2 for `u` and `y`."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    @classmethod
    def of(cls, model: Realization, nmeas: int, ncon: int) -> Partition:
        A, B, C, D = model
        z, w = len(C) - nmeas, B.shape[1] - ncon
        return cls(A, B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w], D[z:, w:])

    @property
    def model(self) -> Realization:
        D = np.vstack([np.hstack([self.D11, self.D12]), np.hstack([self.D21, self.D22])])
        return Realization(self.A, np.hstack([self.B1, self.B2]), np.vstack([self.C1, self.C2]), D)

    def with_model(self, model: Realization) -> Partition:
        return Partition.of(model, *self.D22.shape)

    def dual(self) -> Partition:
        """Return the transposed plant, whose controllers are the transposed ones."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = (M.T for M in self)
        return Partition(A, C1, C2, B1, B2, D11, D21, D12, D22)

    def closed(self, K: Realization) -> Realization:
        """Return the map from `w` to `z`; the plant's states come first."""
        (z, w), (A, B, C, D) = self.D11.shape, closed_loop(self.model, K)
        return Realization(A, B[:, :w], C[:z], D[:z, :w])

    def with_loop_signals(self) -> Partition:
        """Append `u` and `y` to the errors, and noises on `u` and on `y` to the disturbances."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = self
        (p, m), n = D22.shape, len(A)
        noiseless = np.block([[D11, D12], [np.zeros((m, B1.shape[1] + m))], [D21, D22]])
        return Partition(
            A,
            np.hstack([B1, B2, np.zeros((n, p))]),
            B2,
            np.vstack([C1, np.zeros((m, n)), C2]),
            C2,
            np.hstack([noiseless, np.zeros((len(noiseless), p))]),
            np.vstack([D12, np.eye(m), D22]),
            np.hstack([D21, D22, np.eye(p)]),
            D22,
        )

    def weighted(self, errors: Array, disturbances: Array) -> Partition:
        """Multiply each error and each disturbance by its weight."""
        p, m = self.D22.shape
        outputs, inputs = np.append(errors, np.ones(p)), np.append(disturbances, np.ones(m))
        return self.with_model(self.model.with_channel_gains(outputs, inputs))


def around(K: Realization, D22: Array) -> Realization:
    """Return ``K (I + D22 K)^-1``, which does with `D22` in the plant what `K` does without."""
    if not D22.any():
        return K
    p, m = D22.shape
    return channel(closed_loop(static_gain(-D22), K), slice(p, None), slice(m, None))


def lengths(M: Array, axis: int) -> Array:
    """Return the lengths of the columns (axis 0) or rows (axis 1), with one for zero."""
    values = np.linalg.norm(M, axis=axis)
    return np.where(values > 0, values, 1.0)
