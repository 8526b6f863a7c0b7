import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def unpack(release, folder):
    """Write the package as it was released into a folder."""
    archive = subprocess.run(
        ["git", "archive", release, "polarsqps"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip(f"this copy of the project has no git history that reaches {release}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture
def run_python(tmp_path):
    """Run a script in `tmp_path` with a release's code, or else today's, and return its output."""

    def run(script, release=None):
        code = unpack(release, tmp_path / release) if release else ROOT
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(code), str(HERE)])}
        script = f"import polarsqps; print(polarsqps.__file__)\n{script}"
        printed = subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
        )
        imported, _, output = printed.partition("\n")
        assert Path(imported).is_relative_to(code)
        return output

    return run
