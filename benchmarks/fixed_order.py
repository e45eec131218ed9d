"""`design_controller` on the plants of COMPleib as they are: against HIFOO, and `hinfsyn`."""

from __future__ import annotations

import json
import multiprocessing
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from time import process_time

import control
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import control_fwmor as fw

from . import problems
from .large import peak_memory
from .referee import Loop

Problem = tuple[control.StateSpace, int, int]
PEER_SECONDS = 10
RTOL = 0.05


def plants(folder: Path) -> dict[str, Problem]:
    """Return each generalised plant, and its numbers of measurements and controls."""
    found = {}
    for name, f in problems.compleib(folder).items():
        p, m = len(f["C"]), f["B"].shape[1]
        D = np.block([[f["D11"], f["D12"]], [f["D21"], np.zeros((p, m))]])
        B, C = np.hstack([f["B1"], f["B"]]), np.vstack([f["C1"], f["C"]])
        found[name] = control.ss(f["A"], B, C, D), p, m
    return found


def designed(problem: Problem, order: int | None, p: float) -> tuple[Loop, float, float, float]:
    """Return the loop, its true norm, how far the report is from that, and the time."""
    start = process_time()
    K, info = fw.design_controller(*problem, order, p=p, progress=False, return_info=True)
    seconds, loop = process_time() - start, Loop(problem[0], K, 1)
    check = info.closed_loop
    norm, reported = loop.norm(p), check.h2_norm_reduced if p == 2 else check.hinf_norm_reduced
    return loop, norm, abs(reported / norm - 1) if 0 < norm < np.inf else 0.0, seconds


def known_problems(folder: Path, names: list[str], clock: problems.Clock) -> None:
    by_name = plants(folder) | {"four_disks": (fw.examples.four_disks_generalised(), 1, 1)}
    rows = []
    for case in json.loads((folder / "fixed_order.json").read_text()):
        if names and case["plant"] not in names:
            continue
        p = 2 if case["norm"] == "h2" else np.inf
        loop, norm, miss, seconds = designed(by_name[case["plant"]], case["order"], p)
        known, hifoo = norm / case["best_known"], norm / (case["hifoo"] or np.inf)
        rows.append((known, hifoo, miss, clock.units(seconds)))
        print(
            f"{case['plant']:<10} {case['norm']:<4} {case['order']}  {norm:<10.6g} {known:.4f} of "
            f"the best known, {hifoo:.4f} of HIFOO's; slowest pole {loop.poles.real.max():8.1e}; "
            f"{rows[-1][-1]:.1f} units",
            flush=True,
        )
    known, hifoo, misses, times = np.transpose(rows)
    print(f"\nOver the best known: mean {gmean(known):.4f}, worst {known.max():.4f}")
    print(f"Over HIFOO: worst {hifoo.max():.4f}; lower by 0.5% in {np.sum(hifoo < 0.995)}")
    print(f"The reported norm misses the true one by at most {misses.max():.1e}")
    print(f"Units: median {np.median(times):.1f}, worst {times.max():.1f}")


def _send_hinfsyn(matrices: tuple, nmeas: int, ncon: int, pipe: Connection) -> None:
    pipe.send("started")
    try:
        K, _, gamma, _ = control.hinfsyn(control.ss(*matrices), nmeas, ncon)
        pipe.send((control.ssdata(K), float(gamma)))
    except Exception:  # Whatever the peer raises counts as its failure.
        pipe.send(None)


def hinfsyn(problem: Problem) -> dict:
    """Return how the peer ends, and its claimed and true norms. It can hang, so it runs apart."""
    (P, nmeas, ncon), context = problem, multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_send_hinfsyn, args=(control.ssdata(P), nmeas, ncon, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(PEER_SECONDS):
            return {"ending": "hangs"}
        answer = ours.recv()
    except EOFError:
        return {"ending": "crashes"}
    finally:
        process.kill()
        process.join()
    if answer is None:
        return {"ending": "raises"}
    norm = Loop(P, control.ss(*answer[0]), 1).norm(np.inf)
    if not np.isfinite(norm):
        return {"ending": "is unstable"}
    ending = "works" if abs(norm - answer[1]) <= 0.01 * norm else "misreports"
    return {"ending": ending, "gamma": answer[1], "norm": norm}


def all_plants(folder: Path, names: list[str], cache: Path) -> None:
    peer, rows = json.loads(cache.read_text()) if cache.exists() else {}, []
    for name, problem in plants(folder).items():
        if names and name not in names:
            continue
        if name not in peer:
            peer[name] = hinfsyn(problem)
            cache.write_text(json.dumps(peer, indent=1))
        try:
            loop, norm, miss, seconds = designed(problem, None, np.inf)
        except ValueError as error:
            print(f"{name:<7} refused: {error}")
            continue
        ratio = norm / peer[name]["norm"] if peer[name].get("norm") else np.nan
        rows.append((loop.stable, ratio, miss, seconds))
        print(
            f"{name:<7} order {loop.K.nstates:2} of {problem[0].nstates:3}  {norm:<10.6g} "
            f"{seconds:5.1f} s; hinfsyn {peer[name]['ending']}; {ratio:.4f} of its norm",
            flush=True,
        )
    stable, ratios, misses, times = np.transpose(rows)
    endings, counts = np.unique([row["ending"] for row in peer.values()], return_counts=True)
    print(f"\nStable loops: {stable.sum():.0f} of {len(rows)} that were not refused")
    print("hinfsyn", ", ".join(f"{a} on {b}" for a, b in zip(endings, counts, strict=True)))
    above, worst = np.sum(ratios > 1 + RTOL), np.nanmax(ratios, initial=0.0)
    print(f"Over its true norm: worst {worst:.4f}; beyond rtol on {above}")
    print(f"The reported norm misses the true one by at most {misses.max():.1e}")
    print(f"Seconds: median {np.median(times):.1f}, worst {times.max():.1f}")


def main() -> None:
    parser = problems.command_line(__doc__)
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these plants")
    parser.add_argument(
        "--all", type=Path, metavar="CACHE",
        help="every plant, with no order; hinfsyn's results are kept in this JSON file",
    )  # fmt: skip
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fw.ReductionWarning)
    with threadpool_limits(1):
        if arguments.all:
            all_plants(arguments.folder, arguments.only, arguments.all)
        else:
            clock = problems.Clock(arguments.folder)
            known_problems(arguments.folder, arguments.only, clock)
    print(f"Peak memory: {peak_memory():.2f} GiB")


if __name__ == "__main__":
    main()
