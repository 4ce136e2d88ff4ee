import json
import os
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("KRONMAP_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public traces are absent; set KRONMAP_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def example_fit():
    import kronmap as km

    trace = km.example_trace(4000)
    return trace, km.fit(trace, regimes=8)


@pytest.fixture
def read(tmp_path):
    """Save text or bytes, and read the file as a trace. What was lost is in its notes."""
    import kronmap as km

    def run(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(action="ignore", category=km.KronmapWarning):
            return km.read_trace(tmp_path / name, **options)

    return run


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in a scratch folder, and return its output; or, if it fails, its error."""
    from kronmap.cli import main

    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended, warnings.catch_warnings(action="default"):
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run
