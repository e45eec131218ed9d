"""The demo: reduce the four-disk controller, by balancing and to the weighted H2 optimum."""

from __future__ import annotations

import argparse
import warnings

import control_fwmor as fw

_NOISE = 1000
_ORDERS = range(2, 8)


def main() -> None:
    argparse.ArgumentParser(prog="python -m control_fwmor", description=__doc__).parse_args()
    P, K = fw.examples.four_disks(), fw.examples.four_disk_controller(_NOISE)
    with warnings.catch_warnings():
        # The table reports the unstable loops.
        warnings.simplefilter("ignore", fw.ReductionWarning)
        _, balanced = fw.fw_balanced_reduction(K, _ORDERS, plant=P, return_info=True)
        _, optimal = fw.fw_h2_reduce(K, _ORDERS, plant=P, return_info=True)
    print(f"Four disks: an LQG controller with {K.nstates} states (process noise {_NOISE}).")
    print("Relative weighted H2 error, and the loop with the reduced controller:\n")
    print(f"order  {'weighted balanced truncation':<32}fw_h2_reduce")
    for order, first, second in zip(_ORDERS, balanced, optimal, strict=True):
        print(f"{order:>5}  {_verdict(first):<32}{_verdict(second)}")


def _verdict(info: fw.ReductionInfo) -> str:
    check = info.closed_loop
    assert check is not None
    loop = "stable, certified" if check.certified else "stable" if check.stable else "UNSTABLE"
    return f"{info.error:<9.3g} {loop}"


if __name__ == "__main__":
    main()
