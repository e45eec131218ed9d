"""Checks on a measured frequency response."""

from __future__ import annotations

from dataclasses import dataclass

import control
import numpy as np

from ..._linalg.realization import Array
from .accepted import Argument
from .matrices import checked_dt, real_array, require_channels
from .system import complete_labels

# A grid or a band that was computed to end at the Nyquist frequency may miss it by this share.
AT_NYQUIST = 1e-12


@dataclass(frozen=True, kw_only=True)
class Measured(Argument):
    """Its own copy of the data: ascending frequencies, and a matrix for each."""

    omega: Array
    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def angles(self, period: float) -> Array:
        """Return the frequencies in rad/sample."""
        if self.omega[-1] * period > np.pi * (1 + AT_NYQUIST):
            raise ValueError(
                f"`{self.role}` is discrete and has data up to {self.omega[-1]:.4g}, beyond the "
                f"Nyquist frequency {np.pi / period:.4g}. Drop those points, or check `dt`."
            )
        return np.minimum(self.omega * period, np.pi)


def as_measured(model: control.FrequencyResponseData, role: str) -> Measured:
    omega = real_array(model.omega, f"the list of frequencies of `{role}`")
    values = np.array(model.frdata, dtype=complex).transpose(2, 0, 1)
    require_channels(values.shape[1:], f"`{role}`")
    if not len(omega):
        raise ValueError(f"`{role}` holds no frequencies. Give it the points that were measured.")
    missing = ~np.isfinite(values).all(axis=(1, 2))
    if missing.any():
        raise ValueError(
            f"`{role}` has NaN or Inf at {missing.sum()} of its {len(omega)} frequencies, the "
            f"first at {omega[missing][0]:.4g}. Drop those points."
        )
    # A real model's response at a negative frequency is the conjugate.
    values[omega < 0] = values[omega < 0].conj()
    ascending = np.argsort(np.abs(omega), kind="stable")
    return Measured(
        omega=np.abs(omega)[ascending],
        values=values[ascending],
        dt=checked_dt(model.dt, f"`dt` of `{role}`"),
        role=role,
        name=model.name,
        inputs=complete_labels(list(model.input_labels), values.shape[2]),
        outputs=complete_labels(list(model.output_labels), values.shape[1]),
    )
