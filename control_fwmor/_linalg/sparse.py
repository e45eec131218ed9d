"""Sparse descriptor models, and shifted solves by sparse factorisation."""

from __future__ import annotations

from typing import NamedTuple

import scipy.sparse as sp

from .realization import Array


class SparseRealization(NamedTuple):
    """The model ``C (sE - A)^-1 B + D``; `E` is None for the identity."""

    A: sp.csc_matrix
    B: Array
    C: Array
    D: Array
    E: sp.csc_matrix | None = None

    @property
    def order(self) -> int:
        return self.A.shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]
