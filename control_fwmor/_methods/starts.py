"""Starting points for the iterations: shifts with tangent directions."""

from __future__ import annotations

import numpy as np

from .._linalg.dense.schur import eigenvalues, response
from .._linalg.realization import Array, Realization
from .modes import Modes, mirrored, modes_of, order_of
from .plain import PlainProblem

NAMES = ("balanced", "dominant", "logspace", "random")
# How far beside a pole its peak is read, as a share of its decay rate.
_BESIDE_POLE = 1e-3
# Poles closer than this share of the decay rate would give the same Krylov vectors.
_LEAST_GAP = 0.01


def starting_modes(
    problem: PlainProblem, init: str | Realization | Modes, order: int, seed: int
) -> Modes:
    """Turn any start into shifts in the right half plane, with directions."""
    if isinstance(init, Modes):
        return init
    if isinstance(init, Realization) or init == "balanced":
        modes = modes_of(init if isinstance(init, Realization) else problem.balanced(order))
        return modes._replace(shifts=mirrored(modes.shifts))
    if init == "random":
        return random_modes(problem, order, np.random.default_rng(seed))
    shifts = dominant_shifts(problem.G, order) if init == "dominant" else np.zeros(0, complex)
    return with_directions(problem, filled_up(problem, shifts, order))


def describe(init: str | Realization | Modes) -> str:
    if isinstance(init, str):
        return f"the {init} start"
    return "the given model" if isinstance(init, Realization) else "the given shifts"


def dominant_shifts(model: Realization, order: int) -> Array:
    """Mirror the poles with the highest peaks, as many distinct ones as fit into the order."""
    poles = eigenvalues(model.A)
    poles = poles[poles.imag >= 0]
    # Just beside a pole the response is its residue over its decay rate, times a constant;
    # this needs no eigenvectors, which repeated poles do not have.
    peaks = np.linalg.norm(response(model, poles - _BESIDE_POLE * poles.real), axis=(1, 2))
    chosen: list[complex] = []
    for pole in poles[np.argsort(-peaks, kind="stable")]:
        states = 2 if pole.imag else 1
        if states <= order and all(abs(pole - other) > -_LEAST_GAP * pole.real for other in chosen):
            chosen.append(pole)
            order -= states
    return -np.array(chosen, dtype=complex)


def filled_up(problem: PlainProblem, shifts: Array, order: int) -> Array:
    """Add real shifts, spaced logarithmically over the poles of `G`, up to the order."""
    missing, size = order - order_of(shifts), np.abs(eigenvalues(problem.G.A))
    return np.append(shifts, np.geomspace(size.min() / 2, size.max() * 2, missing + 2)[1:-1])


def with_directions(problem: PlainProblem, shifts: Array) -> Modes:
    """Give each shift the directions in which `G` is largest there."""
    values = response(problem.G, shifts)
    left, _, right = np.linalg.svd(values)
    B, C = right[:, 0], left[:, :, 0]
    for index in np.flatnonzero(shifts.imag == 0):
        left, _, right = np.linalg.svd(values[index].real)
        B[index], C[index] = right[0], left[:, 0]
    return Modes(shifts, B, C)


def random_modes(problem: PlainProblem, order: int, generator: np.random.Generator) -> Modes:
    """Draw shifts over the range of the poles of `G`, and normal directions."""
    size = np.log(np.abs(eigenvalues(problem.G.A)))
    pairs = generator.binomial(order // 2, 0.75)
    count = order - pairs
    is_pair = np.arange(count) < pairs
    radii = np.exp(generator.uniform(size.min() - 1, size.max() + 1, count))
    shifts = radii * np.exp(1j * is_pair * generator.uniform(0.3, 1.55, count))
    C, B = (
        generator.normal(size=(count, width))
        + 1j * is_pair[:, None] * generator.normal(size=(count, width))
        for width in problem.G.shape
    )
    return Modes(shifts, B, C)
