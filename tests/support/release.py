"""The code of an older release, from the repository's history."""

import io
import subprocess
import sys
import tarfile

from . import needs
from .processes import CHECKOUT

RELEASES = FIRST, SECOND = "6121209", "78787dc"


def unpack_release(folder, commit=FIRST):
    """Gives the environment in which `xorcast` is that release."""
    needs.program("git")
    packages = "cli", "client", "lab", "player_proxy", "server", "shared"
    done = subprocess.run(["git", "archive", commit, *packages], cwd=CHECKOUT, capture_output=True)
    needs.require(done.returncode == 0, f"needs a git checkout with commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder / "xorcast", filter="data")
    environment = {"PYTHONPATH": str(folder)}
    script = "import xorcast.cli; print(xorcast.cli.__file__)"
    found = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment, text=True)
    assert found.startswith(str(folder))
    return environment
