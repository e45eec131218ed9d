"""The package as a whole: its layers, its surface, its demo, and its manners."""

import ast
import gc
import io
import random
import subprocess
import sys
import tracemalloc
import warnings
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import control_fwmor as fw
from control_fwmor._adapters import progress

from . import references as ref

ROOT = Path(fw.__file__).parent
# What each layer may import, besides itself.
BELOW_ADAPTERS = ["_linalg", "_methods", "_problem"]
LAYERS = {
    **{layer: BELOW_ADAPTERS[:k] for k, layer in enumerate(BELOW_ADAPTERS)},
    "_adapters": [*BELOW_ADAPTERS, "_stored"],
    "_files": [*BELOW_ADAPTERS, "_adapters"],
    "_plots": [*BELOW_ADAPTERS, "_adapters"],
}


def imports(path, root=ROOT):
    """Yield what a file imports anywhere in its text, as lists of name parts."""
    package = path.relative_to(root.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = [layer, *LAYERS[layer]]
    paths = list((ROOT / layer).rglob("*.py"))
    assert len(paths) > 3
    for path in paths:
        for top, *rest in imports(path):
            assert top != "control_fwmor" or rest[0] in allowed, path
            assert top not in ("control", "matplotlib", "tqdm") or layer not in BELOW_ADAPTERS, path
            assert top not in ("h5py", "matio") or layer == "_files", path
            assert top != "slycot" or path.name == "slicot.py", path
            assert top not in ("ctrlsys", "harold", "pymor"), path


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


def import_cycle(root):
    """Return a cycle among the files and folders that lie side by side in any folder, if any.

    A folder imports whatever its files do, so any cycle of files shows in the folder that
    holds them all.
    """
    files = {
        path.relative_to(root.parent).with_suffix("").parts: path for path in root.rglob("*.py")
    }
    graph = defaultdict(set)
    for source, path in files.items():
        for name in imports(path, root):
            prefixes = [tuple(name[:k]) for k in range(len(name), 0, -1)]
            modules = (module for prefix in prefixes for module in (prefix, (*prefix, "__init__")))
            target = next((module for module in modules if module in files), source)
            if target != source:
                depth = next(k for k, part in enumerate(source) if part != target[k]) + 1
                graph["/".join(source[1:depth])].add("/".join(target[1:depth]))
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_imports_form_no_cycle():
    assert import_cycle(ROOT) == set()


@pytest.mark.parametrize(
    ("sources", "cycle"),
    [
        ({"a": "from .b import x", "b": "import pkg.c.d", "c/d": "import numpy"}, set()),
        ({"a": "from .b import x", "b": "def f():\n    from . import a"}, {"a", "b"}),
        ({"c/a": "import pkg.c.b", "c/b": "if TYPE_CHECKING: from .a import x"}, {"c/a", "c/b"}),
        ({"c/a": "from ..d.a import x", "d/a": "", "d/b": "import pkg.c.b", "c/b": ""}, {"c", "d"}),
        ({"__init__": "from .a import x", "a": "from . import y"}, {"__init__", "a"}),
    ],
)
def test_a_cycle_would_be_seen(tmp_path, sources, cycle):
    for name, source in sources.items():
        path = tmp_path / "pkg" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    assert import_cycle(tmp_path / "pkg") == cycle


def test_no_method_imports_another():
    """What methods share lies directly in `_methods`."""
    methods = {path.parent.name for path in (ROOT / "_methods").glob("*/__init__.py")}
    assert methods >= {"balancing", "interpolation", "modal"}
    for path in (ROOT / "_methods").rglob("*.py"):
        own = path.relative_to(ROOT / "_methods").parts[0]
        for name in imports(path):
            if name[:2] == ["control_fwmor", "_methods"]:
                assert not (methods - {own}) & set(name[2:3]), (path, ".".join(name))


def test_folders_stay_small_and_names_unique():
    paths = list(ROOT.rglob("*.py"))
    sizes = Counter(path.parent for path in paths)
    assert {folder: size for folder, size in sizes.items() if size > 12} == {}
    # A folder without it would be left out of the wheel.
    assert [folder for folder in sizes if not (folder / "__init__.py").exists()] == []
    names = Counter(path.name for path in paths)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_nothing_is_public_by_accident():
    assert {name for name in vars(fw) if not name.startswith("_")} == set(fw.__all__)
    assert {path.name for path in ROOT.glob("[!_]*")} == {"examples.py", "py.typed"}
    for name in set(fw.__all__) - {"examples"}:
        assert "Examples\n" in getattr(fw, name).__doc__, name


def test_the_demo():
    command = [sys.executable, "-m", "control_fwmor"]
    run = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT.parent)
    rows = run.stdout.splitlines()[-6:]
    assert [int(row.split()[0]) for row in rows] == [2, 3, 4, 5, 6, 7] and not run.stderr
    assert "UNSTABLE" in rows[0][:39] and all("stable" in row[39:] for row in rows)


def test_no_global_state_is_touched():
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        threads = [pool["num_threads"] for pool in threadpool_info()]
        settings = dict(matplotlib.rcParams), list(warnings.filters), np.geterr()
        return legacy, random.getstate(), threads, settings

    with threadpool_limits(2):
        before = state()
        fw.fw_h2_reduce(ref.random_model(0, 8), 3, init="random")
        assert state() == before


@pytest.mark.parametrize("reduce", [fw.fw_balanced_reduction, fw.fw_h2_reduce])
def test_a_reduction_frees_its_matrices_without_the_garbage_collector(reduce):
    G = ref.random_model(0, 200)
    reduce(G, 2)
    gc.disable()
    tracemalloc.start()
    try:
        reduce(G, 2)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < G.A.nbytes


def test_warnings_point_at_the_caller():
    with pytest.warns(fw.ReductionWarning) as caught:
        fw.fw_h2_reduce(ref.random_model(0, 2), 3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("terminal", "wanted", "delay", "shown"),
    [
        (True, True, 0, True),
        (False, True, 0, False),
        (True, False, 0, False),
        (True, True, 60, False),
    ],
)
def test_the_progress_bar(monkeypatch, terminal, wanted, delay, shown):
    stream = io.StringIO()
    monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    fw.fw_h2_reduce(ref.random_model(0, 8), 3, progress=wanted)
    assert ("steps" in stream.getvalue()) == shown == bool(stream.getvalue())


def test_an_interrupt_is_not_swallowed(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("control_fwmor._methods.modal.modal_fit.products", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fw.fw_h2_reduce(ref.random_model(0, 8), 3)
