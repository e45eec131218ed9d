"""Time whole public calls beside their peers, with one BLAS thread."""

from __future__ import annotations

import multiprocessing
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter

import control
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import control_fwmor as fw

from . import peers, problems


def timed(call: Callable[[], object], repeats: int = 3) -> float:
    """Return the least of several wall times."""
    times = []
    for _ in range(repeats):
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return min(times)


def report(label: str, seconds: float, peer: str = "", peer_seconds: float = 0.0) -> None:
    line = f"{label:<46}{seconds:8.3f} s"
    if peer:
        ratio = seconds / peer_seconds
        verdict = f"{ratio:.2f} times its time" if ratio > 0.1 else f"{1 / ratio:.0f} times faster"
        line += f"   {peer} {peer_seconds:.3f} s: {verdict}"
    print(line, flush=True)


def beam(slow: bool) -> None:
    G, W = fw.examples.beam(), problems.beam_weight("beam-wide")
    dense = problems.dense(G)
    sparse_time = timed(partial(fw.fw_h2_reduce, G, 16, W), 5)
    peer = ("AB09ID", timed(partial(peers.ab09id, dense, 16, W), 1)) if slow else ()
    report("beam, order 16", sparse_time, *peer)
    dense_time = timed(partial(fw.fw_h2_reduce, dense, 16, W), 5)
    report("beam as a control.StateSpace", dense_time, "sparse call", sparse_time)


def controllers(folder: Path) -> None:
    P, K, W, orders = problems.design(folder, "iss")
    slicot = timed(partial(peers.ab09id, K, 20, W), 5)
    calls = {
        "order 20, balancing": partial(fw.fw_balanced_reduction, K, 20, W),
        "order 20, NOWI": partial(fw.fw_h2_reduce, K, 20, W, method="nowi"),
        "order 20, default, with plant": partial(fw.fw_h2_reduce, K, 20, plant=P),
        "all 20 orders, default, with plant": partial(fw.fw_h2_reduce, K, orders, plant=P),
    }
    for label, call in calls.items():
        report(f"ISS, {label}", timed(call), "AB09ID", slicot)
    P, K, _, _ = problems.design(folder, "hospital")
    report("hospital, order 10, with plant", timed(partial(fw.fw_h2_reduce, K, 10, plant=P)))


def heat_run(points: int, repeats: int) -> tuple[float, float, float]:
    """Return the time, the error and the peak memory in GiB; needs a process of its own."""
    import resource

    G, W = fw.examples.heat(points), problems.heat_weight()
    results = []
    with threadpool_limits(1):
        seconds = timed(
            lambda: results.append(fw.fw_h2_reduce(G, 16, W, return_info=True)), repeats
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, results[0][1].error, peak / (2**30 if sys.platform == "darwin" else 2**20)


def heat(points: int, with_pymor: bool = False) -> None:
    repeats = 3 if points < 200 else 1
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        seconds, error, memory = pool.submit(heat_run, points, repeats).result()
    G = fw.examples.heat(points)
    shifted = sp.csc_matrix(1e3j * sp.identity(G.nstates) - G.A)
    factorisation = timed(partial(splu, shifted, permc_spec="MMD_AT_PLUS_A"), repeats)
    report(f"heat, {G.nstates:,} states", seconds, "splu", factorisation)
    print(f"  error {error:.2e}, peak memory {memory:.2f} GiB")
    if with_pymor:
        from pymor.core.logger import set_log_levels
        from pymor.models.iosys import LTIModel
        from pymor.reductors.h2 import IRKAReductor

        set_log_levels({"pymor": "ERROR"})
        results, reductor = [], IRKAReductor(LTIModel.from_matrices(G.A, G.B, G.C))
        irka = timed(lambda: results.append(reductor.reduce(16)), 1)
        A, B, C, _, E = results[0].to_matrices()
        E = np.eye(16) if E is None else E
        reduced = control.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, 0)
        report(f"heat, {G.nstates:,} states", seconds, "pyMOR IRKA", irka)
        print(f"  pyMOR's weighted error {fw.fw_error(G, reduced, problems.heat_weight()):.2e}")


def full_model(states: int) -> control.StateSpace:
    """Return the beam in coordinates that fill its matrix."""
    G = fw.examples.beam(states // 2)
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(states, states)))[0]
    return control.ss(Q.T @ (G.A @ Q), Q.T @ G.B, G.C @ Q, 0)


def dense_growth() -> None:
    W = problems.beam_weight("beam-wide")
    for states in (200, 500, 1000, 2000):
        call = partial(fw.fw_h2_reduce, full_model(states), 16, W)
        report(f"full matrix, {states} states, order 16", timed(call, 1))


def default_threads(folder: Path) -> None:
    """Compare a user who sets nothing with one who sets one thread."""
    P, K, _, _ = problems.design(folder, "iss")
    W = problems.beam_weight("beam-wide")
    calls = {
        "ISS, order 20": partial(fw.fw_h2_reduce, K, 20, plant=P),
        "beam": partial(fw.fw_h2_reduce, fw.examples.beam(), 16, W),
        "full matrix, 1000 states": partial(fw.fw_h2_reduce, full_model(1000), 16, W),
    }
    threads = max(pool["num_threads"] for pool in threadpool_info())
    for label, call in calls.items():
        with threadpool_limits(1):
            single = timed(call)
        report(f"{label}, {threads} threads", timed(call), "one thread", single)


def import_time() -> None:
    ours, theirs = (
        timed(partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True), 5)
        for name in ("control_fwmor", "control")
    )
    report("import control_fwmor", ours, "import control", theirs)


def main() -> None:
    parser = problems.command_line(__doc__)
    parser.add_argument("--slow", action="store_true", help="add AB09ID on the beam, and pyMOR")
    parser.add_argument("--million", action="store_true", help="add heat with a million states")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fw.ReductionWarning)
    with threadpool_limits(1):
        beam(arguments.slow)
        controllers(arguments.folder)
        heat(158, with_pymor=arguments.slow)
        heat(500)
        if arguments.million:
            heat(1000)
        dense_growth()
    default_threads(arguments.folder)
    import_time()


if __name__ == "__main__":
    main()
