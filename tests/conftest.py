import os
from pathlib import Path

import matplotlib
import pytest

from benchmarks import problems

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_folder():
    """The folder with SLICOT's benchmark files, which the repository does not hold."""
    default = Path(__file__).resolve().parents[2] / "shared" / "benchmarks"
    folder = Path(os.environ.get("FWMOR_DATA") or default)
    if not folder.is_dir():
        pytest.skip(f"no benchmark files in {folder}; set FWMOR_DATA to their folder")
    return folder


@pytest.fixture
def known_errors(data_folder):
    """SLICOT's errors and the lowest known, by problem and order."""
    if not (data_folder / "reference.json").exists():
        pytest.skip("the data folder has no reference.json")
    return problems.reference(data_folder)
