"""The least peak, the relative error, an ideal band and measured data, against their peers."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from time import process_time

import control
import numpy as np
from threadpoolctl import threadpool_limits

import control_fwmor as fw

from . import peers, problems
from .optimum import spread

ISS_BAND = (12.0, 34.0)


def peak(G: control.StateSpace) -> float:
    """Return the L-infinity norm, by SLICOT's AB13DD."""
    return float(control.linfnorm(G, tol=1e-8)[0])


def peak_problems(folder: Path) -> dict[str, tuple]:
    cd = fw.load_mat(folder / "CDplayer.mat")
    cases = {"cd_channel": (control.ss(cd.A, cd.B[:, [1]], cd.C[[0]], 0), None, None)}
    for name in problems.CONTROLLERS:
        P, K, W, _ = problems.design(folder, name)
        cases[name] = K, W, P
    return cases


def peaks(folder: Path, clock: problems.Clock) -> None:
    table = json.loads((folder / "peaks.json").read_text())
    ratios, misses, to_peer, to_bound = [], [], [], []
    print("problem     order  error     /best known  lower bound  AB09JD    balancing")
    for name, (G, W, P) in peak_problems(folder).items():
        orders, start = [int(order) for order in table[name]], process_time()
        models, infos = fw.fw_hinf_reduce(G, orders, W, return_info=True)
        seconds = process_time() - start
        weighted = (lambda E: E) if W is None else (lambda E, W=W: E * W)
        size = peak(weighted(G))
        for order, Gr, info in zip(orders, models, infos, strict=True):
            error, case = peak(weighted(G - Gr)) / size, table[name][str(order)]
            # AB09JD needs invertible weights, and those of a loop roll off.
            rival = peak(G - peers.ab09jd(G, order)) / size if W is None else np.nan
            ratios.append(error / case["best_known"])
            misses.append(abs(info.error / error - 1))
            to_peer.append(error / rival)
            to_bound.append(error / info.lower_bound)
            print(
                f"{name:<11} {order:>5}  {error:<9.4g} {ratios[-1]:<12.4f} "
                f"{info.lower_bound:<12.4g} {rival:<9.4g} {case['balancing']:.4g}",
                flush=True,
            )
        print(f"{name}: {clock.units(seconds):.1f} units")
        if name == "hospital":
            seconds = problems.cpu_time(lambda G=G, P=P: fw.fw_hinf_reduce(G, 12, plant=P), 1)
            print(f"hospital at order 12, with `plant`: {clock.units(seconds):.1f} units")
        if name == "iss":
            start, (_, info) = process_time(), fw.fw_hinf_reduce(G, 12, W, return_info=True)
            units = clock.units(process_time() - start)
            print(f"iss at order 12 alone: {units:.1f} units, to an error of {info.error:.4f}")
    print(f"Over the best known: {spread(ratios)}")
    print(f"Over AB09JD: {spread([ratio for ratio in to_peer if np.isfinite(ratio)])}")
    print(f"Over the lower bound: {spread(to_bound)}")
    print(f"info.error misses AB13DD's peak by at most {max(misses):.1e}")


def relative(folder: Path) -> None:
    hospital, cd = (fw.load_mat(folder / file) for file in ("build.mat", "CDplayer.mat"))
    channel = peak_problems(folder)["cd_channel"][0]
    models = {
        "hospital + 0.001": hospital + 1e-3,
        "hospital - 0.001": hospital - 1e-3,
        "cd_channel + 1": channel + 1,
        "cd + 100 I": cd + 100 * np.eye(2),
    }
    print("\nmodel             unstable zeros  order  relative peak  AB09HD, the better of two")
    for name, G in models.items():
        orders, inverse = [4, 8, 16], G**-1
        unstable = int(np.sum(inverse.poles().real > 0))
        for order, Gr in zip(orders, fw.fw_hinf_reduce(G, orders, "relative"), strict=True):
            rivals = [
                H for method in peers.JOBS if (H := peers.ab09hd(G, order, method)) is not None
            ]
            rival = min((peak((G - H) * inverse) for H in rivals), default=np.nan)
            error = peak((G - Gr) * inverse)
            print(f"{name:<17} {unstable:<15} {order:<6} {error:<14.4g} {rival:.4g}", flush=True)


def in_band(E: control.StateSpace, band: tuple[float, float]) -> float:
    """Return the H2 norm in a band by the trapezoid rule, from the eigenvalues."""
    omega = np.linspace(*band, 40_001)
    poles, V = np.linalg.eig(E.A)
    values = (E.C @ V) / (1j * omega[:, None, None] - poles) @ np.linalg.solve(V, E.B) + E.D
    return float(np.sqrt(np.trapezoid(np.sum(np.abs(values) ** 2, axis=(1, 2)), omega) / np.pi))


def bands(folder: Path) -> None:
    G, band = control.ss(control.tf(9, np.polymul([1, 0.2, 1], [1, 0.003, 9]))), (0, 1.7)
    held, free = (fw.fw_h2_reduce(G, 2, band=band, feedthrough=moves) for moves in (False, True))
    print(f"\nTwo modes over {band}: norm {fw.fw_norm(G, band=band):.7f}")
    print(f"  error with D held {in_band(G - held, band):.7f}, free {in_band(G - free, band):.7f}")
    G = fw.load_mat(folder / "iss.mat")
    models = {
        "band": fw.fw_h2_reduce(G, 12, band=ISS_BAND),
        "Butterworth weight of order 4": fw.fw_h2_reduce(G, 12, fw.bandpass_weight(*ISS_BAND)),
        "frequency-limited balancing": fw.fw_balanced_reduction(G, 12, band=ISS_BAND),
    }
    print(f"The ISS plant over {ISS_BAND} at order 12, relative error in the band:")
    for name, Gr in models.items():
        print(f"  {name}: {in_band(G - Gr, ISS_BAND) / in_band(G, ISS_BAND):.5f}", flush=True)


def data(folder: Path) -> None:
    G = fw.load_mat(folder / "build.mat")
    omega, optimum = np.geomspace(1, 1000, 800), fw.fw_h2_reduce(G, 12, return_info=True)[1].error
    ratios = []
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=(800, 2)) @ [1, 1j] / np.sqrt(2)
        measured = control.frd(G(1j * omega) * (1 + 0.003 * noise), omega)
        ratios.append(fw.fw_error(G, fw.fw_h2_reduce(measured, 12, feedthrough=False)) / optimum)
    print(f"\nHospital from 800 noisy points, order 12, over the model's optimum: {spread(ratios)}")
    G = control.tf([1, -2, 30], np.polymul([1, 0.2, 4], [1, 13, 130, 300]))
    omega = np.geomspace(0.1, 100, 60)
    error = fw.fw_error(G, fw.fw_h2_reduce(control.frd(G, omega), 5))
    print(f"A fifth-order model from 60 exact points: relative H2 error {error:.1e}")


def main() -> None:
    parts = {"peaks": None, "relative": relative, "bands": bands, "data": data}
    parser = problems.command_line(__doc__)
    parser.add_argument("--only", nargs="+", default=list(parts), choices=list(parts))
    arguments = parser.parse_args()
    parts["peaks"] = lambda folder: peaks(folder, problems.Clock(folder))
    warnings.simplefilter("always", fw.ReductionWarning)
    with threadpool_limits(1):
        for name in arguments.only:
            parts[name](arguments.folder)


if __name__ == "__main__":
    main()
