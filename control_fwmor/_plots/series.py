"""From one item, a list or a dict to labelled series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

from .._adapters.models.accepted import Labels, Models
from .._adapters.models.system import System, as_system
from .._adapters.reports import ReductionInfo

Reports: TypeAlias = ReductionInfo | Sequence[ReductionInfo]

_RISE = "rise of the "
_TYPESET = {
    "H2": "$H_2$",
    "H-infinity": r"$H_\infty$",
    " mu": r" $\mu$",
    " of the": "\nof the",
    " on the": "\non the",
}


def labelled_models(
    reduced: Models, label: Labels | None, may_be_improper: bool = False
) -> tuple[list[str], list[System]]:
    """Return labels and models; without labels, the order tells them apart, or else the name."""
    # A list of rows is one static gain.
    is_gain = isinstance(reduced, list) and any(
        isinstance(row, list) and row and isinstance(row[0], Number) for row in reduced
    )
    keys, items = entries([reduced] if is_gain else reduced, "reduced")
    systems = [as_system(item, "reduced", may_be_improper) for item in items]
    orders = list(map(_order_label, systems))
    if len(set(orders)) < len(orders):
        orders = [f"{s.name}, {order}" for s, order in zip(systems, orders, strict=True)]
    if len(set(orders)) < len(orders):
        orders = [f"{order} ({k})" for k, order in enumerate(orders, 1)]
    return chosen_labels(label, keys or orders), systems


def full_label(system: System) -> str:
    return f"full, {_order_label(system)}"


def _order_label(system: System) -> str:
    return f"order {system.matrices.order}" + " + derivative" * bool(system.derivatives)


def entries(given: object, argument: str) -> tuple[list[str] | None, list[Any]]:
    """Return the keys, if there are any, and the items."""
    if isinstance(given, Mapping):
        keys, items = [str(key) for key in given], list(given.values())
    else:
        keys, items = None, list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise ValueError(f"`{argument}` is empty, so there is nothing to plot.")
    return keys, items


def reports(given: object, argument: str) -> tuple[list[str] | None, list[ReductionInfo]]:
    keys, items = entries(given, argument)
    for item in items:
        if not isinstance(item, ReductionInfo):
            raise TypeError(
                f"`{argument}` holds a {type(item).__name__}, not a ReductionInfo. Reduce with "
                "return_info=True, and pass the second result."
            )
    return keys, items


def chosen_labels(label: Labels | None, defaults: list[str]) -> list[str]:
    """Return the caller's labels, one for each default."""
    if label is None:
        return defaults
    labels = list(label) if isinstance(label, list | tuple) else [label]
    if len(labels) != len(defaults):
        raise ValueError(
            f"`label` holds {len(labels)} labels for {len(defaults)} curves. Give one for each."
        )
    return [str(text) for text in labels]


def error_axis(objectives: set[str], argument: str) -> tuple[str, float]:
    """Return the name of the axis for these errors, and what to add to them.

    The rise of a closed-loop norm may be negative, so the norm over the full one is shown.
    """
    kinds = {(objective.startswith(_RISE), is_absolute(objective)) for objective in objectives}
    if len(kinds) > 1:
        raise ValueError(
            f'`{argument}` mixes designs, reductions under loop="norm" or other reductions, and '
            "their errors do not compare. Plot them apart, or reduce all with the same `plant` "
            "and `loop`."
        )
    is_rise, is_design = kinds.pop()
    is_norm = is_rise or is_design
    name = "closed-loop norm" if is_norm else "relative error"
    if len(objectives) == 1:
        (name,) = objectives
        name = name.removeprefix(_RISE) if is_norm else f"relative {name.removeprefix('relative ')}"
    for words, typeset in _TYPESET.items():
        name = name.replace(words, typeset)
    return name[0].upper() + name[1:] + ",\nreduced over full" * is_rise, float(is_rise)


def is_absolute(objective: str) -> bool:
    """Tell whether the error is a design's own norm, which is relative to nothing."""
    return objective.startswith(("closed-loop", "peak of mu"))
