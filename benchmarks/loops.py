"""Controllers reduced on the closed loop: against the best norms known, and against time."""

from __future__ import annotations

import json
import warnings
from collections import defaultdict
from itertools import islice
from pathlib import Path
from time import process_time
from unittest import mock

import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import control_fwmor as fw
from control_fwmor._methods.sampled.multistart import Effort, Multistart

from . import designs, problems
from .optimum import spread
from .problems import ClosedLoop

LONG_SEARCH = Effort(
    reach=4, width=16, steps=(50, 100), passes=5, shaken=40, is_exhaustive=True, budget=6e3
)
# It is repeated with other seeds until it has taken this many times as long.
PATIENCE = 10
OWN_DESIGNS = 20
# The tables have six digits.
BEATEN = 1 - 1e-3


def reduced(
    name: str, loop: ClosedLoop, orders: list[int], seed: int = 0
) -> tuple[np.ndarray, float, float]:
    """Return the independent norms, the largest miss of `info.error`, and the time of the call."""
    (P, K), p = loop, designs.norm_of(name)
    reduce = fw.fw_h2_reduce if p == 2 else fw.fw_hinf_reduce
    start = process_time()
    models, infos = reduce(K, orders, plant=P, seed=seed, return_info=True)
    seconds = process_time() - start
    norms = np.array([designs.loop_norm(P, Kr, p) for Kr in models])
    ratios, reported = norms / designs.loop_norm(P, K, p), [1 + info.error for info in infos]
    with np.errstate(invalid="ignore"):
        return norms, float(np.nanmax(np.abs(reported / ratios - 1), initial=0.0)), seconds


def long_search(
    name: str, loop: ClosedLoop, orders: list[int], least: float
) -> tuple[np.ndarray, float]:
    """Return the least norms that `least` seconds or more find, and the time taken."""
    best, spent, seed = np.full(len(orders), np.inf), 0.0, 1
    with mock.patch.object(Multistart, "effort", LONG_SEARCH):
        while spent < least:
            norms, _, seconds = reduced(name, loop, orders, seed)
            best, spent, seed = np.minimum(best, norms), spent + seconds, seed + 1
    return best, spent


def best_balancing(name: str, loop: ClosedLoop, orders: list[int]) -> np.ndarray:
    """Return the least norm of the four balanced controllers, at each order."""
    norms = np.full(len(orders), np.inf)
    for k, order in enumerate(orders):
        for weights in ("stability", "performance"):
            for method in ("truncate", "matchdc"):
                try:
                    Kr = fw.fw_balanced_reduction(
                        loop.K, order, plant=loop.P, loop=weights, method=method
                    )
                except ValueError:  # The order cannot hold the unstable poles.
                    continue
                norms[k] = min(norms[k], designs.loop_norm(loop.P, Kr, designs.norm_of(name)))
    return norms


def summary(rows: dict[float, list[tuple[float, ...]]], misses: list[float], rival: str) -> None:
    for p, entries in sorted(rows.items()):
        ours, full, balancing, known = np.array(entries).T
        found = np.isfinite(known)
        print(f"\n{'H2' if p == 2 else 'H-infinity'}: {len(ours)} loops")
        counts = (np.isfinite(norms).sum() for norms in (ours, balancing, known))
        print("  stable: {}; with balancing {}; with the rival {}".format(*counts))
        print(f"  worse than balancing: {np.sum(ours > balancing * (1 + 1e-5))}")
        print(f"  over the full norm: {spread(ours[found] / full[found])}")
        print(f"  over the {rival}: {spread(ours[found] / known[found])}")
    print(f"info.error misses the independent ratio by at most {max(misses):.1e}")


def known_loops(folder: Path, names: list[str], clock: problems.Clock) -> None:
    table = json.loads((folder / "loops.json").read_text())
    rows, misses, times, beaten = defaultdict(list), [], [], []
    for name, loop in problems.closed_loops(folder).items():
        if names and name not in names:
            continue
        cases = table[name]["orders"]
        norms, miss, seconds = reduced(name, loop, [int(order) for order in cases])
        misses.append(miss)
        times.append(clock.units(seconds))
        words = []
        for (order, case), norm in zip(cases.items(), norms, strict=True):
            known = case["best_known"]
            rows[designs.norm_of(name)].append(
                (norm, table[name]["full"], case["balancing"] or np.inf, known)
            )
            words.append(f"{order}: {norm / known:.4f}")
            beaten += [f"{name} {order}"] * bool(norm < BEATEN * known)
        print(f"{name:<11} {times[-1]:5.1f} units   {'  '.join(words)}", flush=True)
    summary(rows, misses, "best known")
    print(f"Beaten by more than 0.1%, {len(beaten)} cases: {', '.join(beaten)}")
    print(f"Units for one loop: geometric mean {gmean(times):.1f}, worst {max(times):.1f}")


def own_loops(folder: Path, names: list[str]) -> None:
    rows, misses, efforts = defaultdict(list), [], []
    chosen = designs.own_designs(folder)
    for name, loop in chosen if names else islice(chosen, OWN_DESIGNS):
        if names and name not in names:
            continue
        states, p = loop.K.nstates, designs.norm_of(name)
        orders = sorted({2, 3, min(states // 2, 6), min(3 * states // 4, 10)})
        norms, miss, seconds = reduced(name, loop, orders)
        patient, long_seconds = long_search(name, loop, orders, PATIENCE * seconds)
        misses.append(miss)
        efforts.append(long_seconds / seconds)
        full = [designs.loop_norm(*loop, p)] * len(orders)
        rows[p] += zip(norms, full, best_balancing(name, loop, orders), patient, strict=True)
        words = [
            f"{r}: {a / full[0]:.4f}/{b / full[0]:.4f}"
            for r, a, b in zip(orders, norms, patient, strict=True)
        ]
        print(
            f"{name:<11} {seconds:5.1f} s, long {long_seconds:5.1f} s   {'  '.join(words)}",
            flush=True,
        )
    summary(rows, misses, "long search")
    print(f"The long search takes {gmean(efforts):.1f} times as long")


def main() -> None:
    parser = problems.command_line(__doc__)
    parser.add_argument("--own", action="store_true", help="other designs, against a long search")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these designs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fw.ReductionWarning)
    with threadpool_limits(1):
        if arguments.own:
            return own_loops(arguments.folder, arguments.only)
        clock = problems.Clock(arguments.folder)
        known_loops(arguments.folder, arguments.only, clock)
        P, K = problems.closed_loops(arguments.folder)["disks_hinf"]
        seconds = problems.cpu_time(lambda: fw.fw_hinf_reduce(K, 3, plant=P))
        print(f"disks_hinf at order 3: {clock.units(seconds):.1f} units of {clock.unit:.2f} s")


if __name__ == "__main__":
    main()
