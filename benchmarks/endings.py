"""Whether descents end at a minimum: under shaken last digits, and against a second descent."""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import control
import numpy as np
from threadpoolctl import threadpool_limits

import control_fwmor as fw
from tests.references import peak, random_model

from . import designs, fixed_order, problems
from .referee import Loop

SHAKES = 4
MOST_MOVEMENT, MOST_GAIN = 2e-3, 1e-3
LONGER = {"tol": 1e-10, "maxiter": 5000}
# A result this much faster or slower than the plant is on its way to an infimum.
EXTREME = 1e3
# A gain that cancels the disturbances leaves less than this, where the search stops.
ZERO_NORM = 1e-6


def random_problem(seed: int) -> tuple:
    """Return a model, an order, and an input and an output weight, each of which may be None."""
    generator = np.random.default_rng(seed)
    states, (outputs, inputs) = int(generator.integers(6, 11)), generator.integers(1, 4, 2)
    dt, kind = 0.1 * (seed % 4 == 3), seed % 5
    G = random_model(seed, states, outputs, inputs, dt)
    width = max(inputs + (0, 0, 1, -1, 0)[kind], 1)
    W = random_model(seed + 1000, 4, inputs, width, dt, kind == 4) if kind else None
    V = random_model(seed + 2000, 3, outputs, outputs, dt) if kind == 4 else None
    return G, int(generator.integers(2, states - 2)), W, V


def weighted_peak(E: control.StateSpace, W, V) -> float:
    return peak((1 if V is None else V) * E * (1 if W is None else W))


def shaken(count: int) -> None:
    unconverged, moved, elsewhere, largest = 0, 0, 0, 0.0
    for seed in range(count):
        (G, order, W, V), generator, results = random_problem(seed), np.random.default_rng(seed), []
        for _ in range(SHAKES):
            A = G.A * (1 + np.finfo(float).eps * generator.integers(-1, 2, G.A.shape))
            model = control.ss(A, G.B, G.C, G.D, G.dt)
            Gr, info = fw.fw_hinf_reduce(model, order, W, output_weight=V, return_info=True)
            results.append((weighted_peak(G - Gr, W, V), Gr))
            unconverged += not info.converged
        results.sort(key=lambda result: result[0])
        least, (most, worst) = results[0][0], results[-1]
        word = ""
        if most > (1 + MOST_MOVEMENT) * least:
            # The worst result is another minimum only if a longer descent cannot leave it.
            again = fw.fw_hinf_reduce(G, order, W, output_weight=V, init=worst, **LONGER)
            is_minimum = weighted_peak(G - again, W, V) > (1 - MOST_GAIN) * most
            elsewhere, moved = elsewhere + is_minimum, moved + (not is_minimum)
            word = "  another minimum" if is_minimum else "  STALLED"
        else:
            largest = max(largest, most / least - 1)
        print(f"{seed:2}: {least:.6g}, moves by {most / least - 1:.1e}{word}", flush=True)
    print(f"\nUnconverged: {unconverged} of {SHAKES * count} calls")
    print(f"Moved by over 0.2%: {elsewhere} to another minimum, {moved} otherwise")
    print(f"The others moved by at most {largest:.1e}")


def report(gains: dict[str, float]) -> None:
    worst, beyond = max(gains, key=gains.get), [k for k in gains if gains[k] > MOST_GAIN]
    print(f"\nA second descent gains at most {gains[worst]:.1e} ({worst})")
    print(f"Over 0.1% in {len(beyond)} of {len(gains)}", *beyond, sep="; ")


def second_descent_on_loops(folder: Path, names: list[str]) -> None:
    table, gains = json.loads((folder / "loops.json").read_text()), {}
    for name, (P, K) in problems.closed_loops(folder).items():
        if names and name not in names:
            continue
        p, orders = designs.norm_of(name), [int(order) for order in table[name]["orders"]]
        reduce = fw.fw_h2_reduce if p == 2 else fw.fw_hinf_reduce
        for order, first in zip(orders, reduce(K, orders, plant=P), strict=True):
            second = reduce(K, first.nstates, plant=P, init=first, **LONGER)
            gain = 1 - designs.loop_norm(P, second, p) / designs.loop_norm(P, first, p)
            gains[f"{name} {order}"] = gain
            print(f"{name} {order}: {gain:.1e}", flush=True)
    report(gains)


def second_descent_on_gains(folder: Path, names: list[str]) -> None:
    gains = {}
    for name, problem in fixed_order.plants(folder).items():
        if names and name not in names:
            continue
        try:
            first = Loop(problem[0], fw.design_controller(*problem, 0, progress=False), 1)
            before = first.norm(np.inf) if first.stable else np.inf
        except ValueError as error:
            print(f"{name}: {error}")
            continue
        if not ZERO_NORM < before < np.inf:
            print(f"{name}: the norm is {before:.0e}")
            continue
        second = Loop(first.P, fw.design_controller(*problem, 0, init=first.K, progress=False), 1)
        gain, rates = 1 - second.norm(np.inf) / before, np.abs(first.P.poles())
        slow = np.min(rates[rates > 1e-9 * rates.max()], initial=1.0) / EXTREME
        is_attained = (
            np.abs(second.poles).max() < EXTREME * rates.max() and -second.poles.real.max() > slow
        )
        gains |= {name: gain} if is_attained else {}
        sizes = " to ".join(f"{np.abs(loop.K.D).max():.2g}" for loop in (first, second))
        words = "; infimum not attained" * (not is_attained)
        print(f"{name}: {gain:.1e}; largest entry {sizes}{words}", flush=True)
    report(gains)


def main() -> None:
    parser = problems.command_line(__doc__)
    parser.add_argument("part", choices=["shaken", "loops", "gains"])
    parser.add_argument("--count", type=int, default=50, help="how many problems to shake")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these plants")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fw.ReductionWarning)
    with threadpool_limits(1):
        if arguments.part == "shaken":
            shaken(arguments.count)
        elif arguments.part == "loops":
            second_descent_on_loops(arguments.folder, arguments.only)
        else:
            second_descent_on_gains(arguments.folder, arguments.only)


if __name__ == "__main__":
    main()
