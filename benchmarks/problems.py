"""The benchmark problems."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import control

import control_fwmor as fw

# The file, the LQG gain and the highest order of each controller problem.
CONTROLLERS = {
    "hospital": ("build.mat", 1e7, 30),
    "cd": ("CDplayer.mat", 1.0, 30),
    "iss": ("iss.mat", 1e8, 40),
}
BEAM_BANDS = {"beam-wide": (1e-3, 0.7), "beam-narrow": (3e-2, 0.7)}
FOUR_DISK_NOISES = (0.01, 0.1, 1, 10, 100, 1000, 2000)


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
