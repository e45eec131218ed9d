"""The benchmark problems."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import process_time
from typing import NamedTuple

import control
import numpy as np
import scipy.io
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import control_fwmor as fw

from . import peers

# The file, the LQG gain and the highest order of each controller problem.
CONTROLLERS = {
    "hospital": ("build.mat", 1e7, 30),
    "cd": ("CDplayer.mat", 1.0, 30),
    "iss": ("iss.mat", 1e8, 40),
}
BEAM_BANDS = {"beam-wide": (1e-3, 0.7), "beam-narrow": (3e-2, 0.7)}
FOUR_DISK_NOISES = (0.01, 0.1, 1, 10, 100, 1000, 2000)
# The seconds of work after which the unit of time is taken again.
_UNIT_LIFE = 4.0


class Design(NamedTuple):
    """A plant, its LQG controller, the loop's weight, and the orders to reduce to."""

    P: control.StateSpace
    K: control.StateSpace
    W: control.StateSpace
    orders: list[int]


def design(folder: Path, name: str, gain_factor: float = 1.0) -> Design:
    file, q, highest = CONTROLLERS[name]
    P, q = fw.load_mat(folder / file), q * gain_factor
    K = fw.lqg_controller(P, q * P.C.T @ P.C, 1.0, q, 1.0)
    return Design(P, K, control.feedback(P, K), list(range(2, highest + 1, 2)))


class ClosedLoop(NamedTuple):
    """A generalised plant, and the controller that closes it by ``u = +K y``."""

    P: control.StateSpace
    K: control.StateSpace

    @property
    def feedback_channel(self) -> control.StateSpace:
        """The ordinary plant, from the controller's outputs to its inputs."""
        A, B, C, D = control.ssdata(self.P)
        controls, measurements = self.K.D.shape
        return control.ss(A, B[:, -controls:], C[-measurements:], D[-measurements:, -controls:])


def closed_loops(folder: Path) -> dict[str, ClosedLoop]:
    """Read loops.mat; a name ends in ``_h2`` or ``_hinf``, after the norm of its design."""
    return {
        name: ClosedLoop(
            control.ss(*(fields[key] for key in "ABCD")),
            control.ss(*(fields[key + "k"] for key in "ABCD")),
        )
        for name, fields in _structs(folder / "loops.mat").items()
    }


def compleib(folder: Path) -> dict[str, dict[str, np.ndarray]]:
    """Read compleib.mat: the matrices `A, B1, B, C1, C, D11, D12, D21` of each plant."""
    return _structs(folder / "compleib.mat")


def compleib_designs(folder: Path) -> Iterator[tuple[str, Design]]:
    """Yield the plants that admit an LQG design with ``Q = C^T C`` and unit `R` and noises.

    The orders are all those up to 20 that can hold the poles which must be kept.
    """
    for name, fields in compleib(folder).items():
        P = control.ss(fields["A"], fields["B"], fields["C"], 0)
        try:
            K = fw.lqg_controller(P, P.C.T @ P.C, 1.0, 1.0, 1.0)
        except ValueError:
            continue
        yield name, Design(P, K, control.feedback(P, K), sweep_orders(K))


def sweep_orders(K: control.StateSpace, highest: int = 20) -> list[int]:
    """Return the orders below that of `K`, from the number of its kept poles to `highest`."""
    kept = len(fw.fw_balanced_reduction(K, K.nstates, return_info=True)[1].kept_poles)
    return list(range(max(kept, 1), min(K.nstates - 1, highest) + 1))


def many_channels(channels: int = 20, states: int = 200) -> control.StateSpace:
    """Return lightly damped modes over three decades, with normal draws for `B` and `C`."""
    block = np.array([[-0.05, 1], [-1, -0.05]])
    A = la.block_diag(*(w * block for w in np.geomspace(0.1, 100, states // 2)))
    generator = np.random.default_rng(0)
    B = generator.normal(size=(states, channels))
    return control.ss(A, B, generator.normal(size=(channels, states)), 0)


def cpu_time(call: Callable[[], object], repeats: int = 3) -> float:
    """Return the least processor time of several calls, with one BLAS thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = process_time()
            call()
            times.append(process_time() - start)
    return min(times)


def peak_memory() -> float:
    """Return the most memory that this process has held, in GiB."""
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


class Clock:
    """Gives times in units of one AB09ID call on the iss controller, at order 20.

    A machine's pace drifts, so the unit is taken again after each few seconds of work.
    """

    def __init__(self, folder: Path) -> None:
        _, K, W, _ = design(folder, "iss")
        self._peer = partial(peers.ab09id, K, 20, W)
        # A thread limit reaches only a BLAS that is loaded, and the first call loads the peer's.
        self._peer()
        self._take_unit()

    def units(self, seconds: float) -> float:
        """Convert the processor time of work that has just ended."""
        if process_time() > self._taken + _UNIT_LIFE:
            self._take_unit()
        return seconds / self.unit

    def _take_unit(self) -> None:
        self.unit, self._taken = cpu_time(self._peer), process_time()


def _structs(path: Path) -> dict[str, dict[str, np.ndarray]]:
    return {
        name: {field: np.array(value[field][0, 0], dtype=float) for field in value.dtype.names}
        for name, value in scipy.io.loadmat(path).items()
        if not name.startswith("__")
    }


def beam_weight(name: str) -> control.StateSpace:
    return fw.bandpass_weight(*BEAM_BANDS[name], order=15, channels=2)


def heat_weight() -> control.StateSpace:
    return fw.bandpass_weight(1e2, 1e4, order=2, channels=2)


def dense(model: fw.SparseStateSpace) -> control.StateSpace:
    return control.ss(model.A.toarray(), model.B, model.C, model.D)


def reference(folder: Path) -> dict:
    """Read the table of SLICOT's errors and the lowest known, by problem and order."""
    return json.loads((folder / "reference.json").read_text())


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="holds build.mat, CDplayer.mat and iss.mat")
    return parser
