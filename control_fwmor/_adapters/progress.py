"""A progress bar for long calls."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

from .._methods.protocol import Progress, no_progress

# Seconds before the bar appears.
DELAY = 2.0


@contextlib.contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    """Yield a callback that shows a bar once the call is slow, but never in a pipe."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    if not wanted or not (in_notebook or getattr(sys.stderr, "isatty", bool)()):
        yield no_progress
        return
    due = time.monotonic() + DELAY
    bars: list[Any] = []

    def report(stage: str) -> None:
        if not bars and time.monotonic() >= due:
            bars.append(_new_bar(stage, in_notebook))
        for bar in bars:
            bar.set_description_str(stage, refresh=False)
            bar.update()

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()


def _new_bar(stage: str, in_notebook: bool) -> Any:
    import importlib.util

    from tqdm import tqdm

    kind: Any = tqdm
    if in_notebook and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    return kind(desc=stage, unit=" steps", leave=False, miniters=1)
