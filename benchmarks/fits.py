"""Fit a measured four-port beside scikit-rf's vector fitting, if that is installed.

Times are processor times with one BLAS thread, in units of one AB09ID call on iss.
"""

from __future__ import annotations

import importlib.util
import warnings
from pathlib import Path

import control
import numpy as np
import scipy.io
import scipy.linalg as la

import control_fwmor as fw

from . import problems

ORDER = 100
# The real poles and the pairs of the peer's fit, which has them once for each input.
PEER_POLES = 1, 26


def four_port(folder: Path) -> control.FrequencyResponseData:
    contents = scipy.io.loadmat(folder / "four_port.mat")
    return control.frd(contents["response"], contents["omega"].ravel())


def error_on(data: control.FrequencyResponseData, model: control.StateSpace) -> float:
    """Return the relative H2 error by the trapezoid rule."""
    missed, whole = (
        np.trapezoid(np.sum(np.abs(values) ** 2, axis=(0, 1)), data.omega)
        for values in (data.frdata - model(1j * data.omega), data.frdata)
    )
    return float(np.sqrt(missed / whole))


def scikit_rf(data: control.FrequencyResponseData) -> control.StateSpace:
    import skrf

    frequency = skrf.Frequency.from_f(data.omega / (2 * np.pi), unit="hz")
    fit = skrf.vectorFitting.VectorFitting(
        skrf.Network(frequency=frequency, s=data.frdata.transpose(2, 0, 1))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit.vector_fit(*PEER_POLES)
    ports, blocks, B, C = data.ninputs, [], [], []
    for pole, residues in zip(fit.poles, fit.residues.T, strict=True):
        R, size = residues.reshape(ports, ports), 2 if pole.imag else 1
        rotation = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
        blocks.append(np.kron(rotation[:size, :size], np.eye(ports)))
        B.append(size * np.eye(size * ports, ports))
        C += [R.real, R.imag][:size]
    D = fit.constant_coeff.reshape(ports, ports)
    return control.ss(la.block_diag(*blocks), np.vstack(B), np.hstack(C), D)


def main() -> None:
    folder = problems.command_line(__doc__).parse_args().folder
    data, clock = four_port(folder), problems.Clock(folder)
    calls = {
        "fw_h2_reduce": lambda: fw.fw_h2_reduce(data, ORDER),
        "fw_h2_reduce, tol=1e-3": lambda: fw.fw_h2_reduce(data, ORDER, tol=1e-3),
    }
    if importlib.util.find_spec("skrf"):
        calls["scikit-rf"] = lambda: scikit_rf(data)
        calls["scikit-rf, then balanced"] = lambda: fw.fw_balanced_reduction(scikit_rf(data), ORDER)
    for label, call in calls.items():
        models = []
        seconds = problems.cpu_time(lambda call=call, models=models: models.append(call()), 1)
        time, (model,) = clock.units(seconds), models
        error = error_on(data, model)
        print(f"{label:<26}{model.nstates:4} states, error {error:.4f}, {time:5.1f} units")
    print(f"peak memory {problems.peak_memory():.2f} GiB")


if __name__ == "__main__":
    main()
