"""The code of the last release, from the repository's history."""

import io
import subprocess
import sys
import tarfile

from . import needs
from .processes import CHECKOUT

COMMIT = "6121209"


def unpack_release(folder):
    """Gives the environment in which `xorcast` is that release."""
    needs.program("git")
    packages = "cli", "client", "lab", "player_proxy", "server", "shared"
    done = subprocess.run(["git", "archive", COMMIT, *packages], cwd=CHECKOUT, capture_output=True)
    needs.require(done.returncode == 0, f"needs a git checkout with commit {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / "xorcast", filter="data")
    environment = {"PYTHONPATH": str(folder)}
    script = "import xorcast.cli; print(xorcast.cli.__file__)"
    found = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment, text=True)
    assert found.startswith(str(folder))
    return environment
