"""`reduce_controller` on families of plants: cost, limits, its own report, and time."""

from __future__ import annotations

import contextlib
import warnings
from pathlib import Path
from time import process_time
from typing import NamedTuple
from unittest import mock

import control
import numpy as np
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import control_fwmor as fw
from control_fwmor._methods.sampled.multistart import Effort, Multistart

from . import families, problems
from .families import Family
from .large import peak_memory
from .referee import Loop, Referee, Verdict, evaluator

LONG_SEARCH = Effort(reach=2, width=8, steps=(40, 60), shaken=12, is_exhaustive=True, budget=5e3)
# The long search is repeated with other seeds until it has taken this many times as long.
PATIENCE = 10
BEATEN = 1 - 1e-3


class Row(NamedTuple):
    """One case: the referee's verdict, the cost to compare with, and how far the report is off."""

    case: str
    verdict: Verdict
    known: float
    misses: dict[str, float]


def long_search() -> contextlib.AbstractContextManager:
    """Return the context in which a call searches harder."""
    return mock.patch.object(Multistart, "effort", LONG_SEARCH)


def reduced(family: Family, plants: list | None = None, seed: int = 0) -> tuple[list, list, float]:
    """Return the controllers and reports of one call for all the orders, and its time."""
    start = process_time()
    models, infos = fw.reduce_controller(
        family.K, plants or family.plants, list(family.orders), **family.options,
        seed=seed, progress=False, return_info=True,
    )  # fmt: skip
    return models, infos, process_time() - start


def classical_margins(referee: Referee, Kr: control.StateSpace) -> tuple[float, float]:
    """Return python-control's least gain margin (dB) and phase margin, for single loops."""
    gains, phases = [np.inf], [np.inf]
    for P in referee.plants:
        omega = Loop(P, Kr, referee.sign).omega
        omega = np.union1d(omega, np.geomspace(omega[0], omega[-1], 2000))
        L = -referee.sign * evaluator(P)(omega)[:, -1, -1] * evaluator(Kr)(omega)[:, 0, 0]
        gain, phase = control.stability_margins(control.frd(L, omega, smooth=True), True)[:2]
        # The response is real at both ends, where no crossing is seen.
        ends = L[[0, -1]][
            (L[[0, -1]].real < 0) & (np.abs(L[[0, -1]].imag) < 0.02 * abs(L[[0, -1]]))
        ]
        gains += list(np.abs(20 * np.log10(np.append(gain, np.abs(ends)))))
        phases += list(np.abs(phase))
    return min(gains), min(phases)


def report_misses(referee: Referee, Kr: control.StateSpace, info, verdict: Verdict) -> dict:
    """Return the relative difference between each reported figure and the referee's."""
    if verdict.lost:
        return {}
    check = info.closed_loop
    pairs = {
        "info.error": (info.error + referee.is_generalised, verdict.cost),
        "disk_margin_full": (check.disk_margin_full, referee.disk_margins.min()),
        "disk_margin_reduced": (check.disk_margin_reduced, verdict.disk_margin),
        "margin_kept": (check.margin_kept, verdict.margin),
        "effort": (check.effort, verdict.effort),
    }
    if referee.blocks:
        pairs["mu_full"] = check.mu_full, referee.reference
        pairs["mu_reduced"] = check.mu_reduced, verdict.norm
    if Kr.issiso():
        gain, phase = classical_margins(referee, Kr)
        pairs["gain_margin"] = min(abs(check.gain_margin_reduced), 100), min(gain, 100)
        pairs["phase_margin"] = min(abs(check.phase_margin_reduced), 180), min(phase, 180)
    return {key: abs(ours / theirs - 1) for key, (ours, theirs) in pairs.items()}


def judged(name: str, family: Family, is_own: bool) -> tuple[list[Row], float]:
    referee, (models, infos, seconds) = family.referee(), reduced(family)
    known = [row.get("best_known", np.inf) for row in family.orders.values()]
    spent, seed = 0.0, 1
    while is_own and spent < PATIENCE * seconds:
        with long_search():
            rivals, _, more = reduced(family, seed=seed)
        costs = [v.cost if v.meets_limits else np.inf for v in map(referee.judge, rivals)]
        known, spent, seed = np.minimum(known, costs), spent + more, seed + 1
    rows = []
    for order, Kr, info, best in zip(family.orders, models, infos, known, strict=True):
        verdict = referee.judge(Kr)
        rows.append(
            Row(f"{name} {order}", verdict, best, report_misses(referee, Kr, info, verdict))
        )
    return rows, seconds


def summary(title: str, rows: list[Row]) -> None:
    if not rows:
        return
    failed = [row.case for row in rows if not row.verdict.meets_limits]
    print(
        f"\n{title}: {len(rows) - len(failed)} of {len(rows)} meet every limit", *failed, sep="; "
    )
    ratios = {row.case: row.verdict.cost / row.known for row in rows if np.isfinite(row.known)}
    if ratios:
        mean, worst = gmean(list(ratios.values())), max(ratios, key=ratios.get)
        print(f"  cost over the best known: mean {mean:.4f}, worst {ratios[worst]:.4f} ({worst})")
        print("  beaten by more than 0.1%:", ", ".join(k for k in ratios if ratios[k] < BEATEN))
    for key in dict.fromkeys(key for row in rows for key in row.misses):
        miss, case = max((row.misses.get(key, 0.0), row.case) for row in rows)
        print(f"  {key} misses the referee's by at most {miss:.1e} ({case})")


def all_cases(chosen: dict[str, Family], clock: problems.Clock, is_own: bool) -> None:
    plain, others, times = [], [], []
    for name, family in chosen.items():
        rows, seconds = judged(name, family, is_own)
        (others if family.dt or family.blocks else plain).extend(rows)
        times.append(clock.units(seconds))
        print(f"{name}: {times[-1]:.1f} units")
        for order, (_, v, known, misses) in zip(family.orders, rows, strict=True):
            print(
                f"  {order:2}: cost {v.cost:.5f} ({v.cost / known:.4f})  margin {v.margin:.3f}  "
                f"effort {v.effort:.2f}  report off by {max(misses.values(), default=0):.0e}"
                + "  LIMIT MISSED"
                * (not v.meets_limits),
                flush=True,
            )
    summary("Neither dt nor blocks", plain)
    summary("With dt or blocks", others)
    print(
        f"Units for one entry: mean {gmean(times):.1f}, arithmetic {np.mean(times):.1f}, "
        f"worst {max(times):.1f}"
    )


def measured(folder: Path) -> None:
    known = families.known_families(folder)
    family = known["transmission"]._replace(orders={6: {}})
    omega = np.linspace(0, np.pi / family.K.dt, 601)[1:]
    data = [control.frd(evaluator(P)(omega)[:, 0, 0], omega, dt=P.dt) for P in family.plants]
    referee = family.referee()
    ours, models = (referee.judge(reduced(family, plants)[0][0]) for plants in (data, None))
    print(f"transmission 6 from 600 points: {ours.cost / models.cost:.4f} of the cost from models;")
    print(f"  on the models, margin {ours.margin:.3f} and effort {ours.effort:.2f}")

    family, measurements = known["motor"], families.motor_measurements(folder)
    for order, Kr in zip(family.orders, reduced(family, measurements[:1])[0], strict=True):
        words = []
        for data in measurements:
            G = data.frdata[0, 0]
            full, ours = (
                1 - family.sign * G * K(np.exp(1j * data.omega * K.dt)) for K in (family.K, Kr)
            )
            kept = np.abs(1 / full - 0.5).max() / np.abs(1 / ours - 0.5).max()
            # The same encirclements as on the fitted plant, whose loop has poles to look at.
            fit = 1 - family.sign * (family.plants[0] * Kr)(np.exp(1j * data.omega * Kr.dt))
            fit /= 1 - family.sign * (family.plants[0] * family.K)(np.exp(1j * data.omega * Kr.dt))
            phase = np.unwrap(np.angle(ours / full / fit))
            is_stable = Loop(family.plants[0], Kr, family.sign).stable and np.ptp(phase) < np.pi
            words.append(f"margin {kept:.3f}, {'stable' if is_stable else 'NOT SHOWN STABLE'}")
        print(f"motor {order}: on its measurement {words[0]}; on the other {words[1]}")


def many_plants(folder: Path, clock: problems.Clock) -> None:
    family, times = families.known_families(folder)["spring"], []
    for count in (27, 270):
        larger = family._replace(plants=families.more_springs(family.plants, count))
        models, _, seconds = reduced(larger)
        times.append(clock.units(seconds))
        verdicts = map(larger.referee().judge, models)
        words = [f"cost {v.cost:.5f}" + " LIMIT MISSED" * (not v.meets_limits) for v in verdicts]
        print(f"spring with {count} plants: {times[-1]:.1f} units", *words, sep="; ")
    print(f"Ten times the plants take {times[1] / times[0]:.1f} times as long")


def main() -> None:
    parser = problems.command_line(__doc__)
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these entries")
    parser.add_argument("--own", action="store_true", help="other families, against a long search")
    parser.add_argument("--measured", action="store_true", help="plants given as data")
    parser.add_argument("--many", action="store_true", help="spring with 270 plants against 27")
    arguments = parser.parse_args()
    folder = arguments.folder
    warnings.simplefilter("ignore", fw.ReductionWarning)
    with threadpool_limits(1):
        if arguments.measured:
            return measured(folder)
        clock = problems.Clock(folder)
        if arguments.many:
            return many_plants(folder, clock)
        chosen = dict((families.own_families if arguments.own else families.known_families)(folder))
        all_cases({name: chosen[name] for name in arguments.only or chosen}, clock, arguments.own)
        print(f"One unit is {clock.unit:.2f} s; peak memory {peak_memory():.2f} GiB")


if __name__ == "__main__":
    main()
