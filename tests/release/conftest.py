import io
import subprocess
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RELEASE = "5bacb28"


@pytest.fixture
def released_code(tmp_path):
    """A folder that holds the package as it was released."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "polarsqps"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        pytest.skip(f"this copy of the project has no git history that reaches {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    return tmp_path / "release"
