"""Time the default method on multivariable controllers, and as each size grows tenfold.

Times are processor times with one BLAS thread, in units of one AB09ID call on iss.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import control_fwmor as fw

from . import problems

SMALL_CONTROLLERS = "WEC2_h2", "AC14_h2", "HE6_hinf", "JE3_hinf"
# States, channels and order: a base, then ten times each.
SIZES = (100, 2, 6), (1000, 2, 6), (100, 20, 6), (100, 2, 60)


def named_calls(folder: Path) -> Iterator[tuple[str, partial]]:
    loops = problems.closed_loops(folder)
    for name in SMALL_CONTROLLERS:
        K, P = loops[name].K, loops[name].feedback_channel
        orders = problems.sweep_orders(K)
        label = f"{name}, {len(orders)} orders"
        yield label, partial(fw.fw_h2_reduce, K, orders, plant=P, sign=1)
    yield "many channels, 20 x 20", many_channels_call(200, 20, 20)
    G, W = problems.many_channels(20, 200), fw.lowpass_weight(3, 2, 20)
    yield "the same, diagonal weight", partial(fw.fw_h2_reduce, G, 20, W)
    P, K, _, orders = problems.design(folder, "iss")
    yield f"iss, {len(orders)} orders", partial(fw.fw_h2_reduce, K, orders, plant=P)


def many_channels_call(states: int, channels: int, order: int) -> partial:
    G = problems.many_channels(channels, states)
    return partial(fw.fw_h2_reduce, G, order, fw.lowpass_weight(3, 2))


def controllers(folder: Path) -> None:
    clock = problems.Clock(folder)
    for label, call in named_calls(folder):
        print(
            f"{label:<26}{clock.units(problems.cpu_time(call, 2)):6.1f} units of {clock.unit:.2f} s"
        )
    print(f"peak memory {problems.peak_memory():.2f} GiB")


def growth(folder: Path) -> None:
    clock = problems.Clock(folder)
    times = [clock.units(problems.cpu_time(many_channels_call(*sizes), 2)) for sizes in SIZES]
    for (states, channels, order), time in zip(SIZES, times, strict=True):
        label = f"{states} states, {channels} x {channels}, order {order}"
        print(f"{label:<32}{time:6.2f} units, {time / times[0]:5.1f} times the first")


def compleib(folder: Path) -> None:
    clock, times, infos = problems.Clock(folder), {}, []
    for name, (P, K, _, orders) in problems.compleib_designs(folder):
        if orders:
            call = partial(fw.fw_h2_reduce, K, orders, plant=P, return_info=True)
            seconds = problems.cpu_time(lambda call=call: infos.extend(call()[1]), 1)
            times[name] = clock.units(seconds)
    slowest = ", ".join(f"{n} {times[n]:.1f}" for n in sorted(times, key=times.get)[:-6:-1])
    print(f"{len(times)} LQG sweeps: median {np.median([*times.values()]):.1f} units; {slowest}")
    shortfalls = {
        "did not converge": [info for info in infos if not info.converged],
        "is unstable": [info for info in infos if not info.closed_loop.stable],
    }
    for words, found in shortfalls.items():
        told = sum(any(words in warning for warning in info.warnings) for info in found)
        print(f"  {words}: {len(found)} of {len(infos)} orders, of which {told} warn of it")


def main() -> None:
    parts = {part.__name__: part for part in (controllers, growth, compleib)}
    parser = problems.command_line(__doc__)
    parser.add_argument("--only", choices=parts, help="run one part")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fw.ReductionWarning)
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.folder)


if __name__ == "__main__":
    main()
