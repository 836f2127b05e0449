"""What some tests need of the machine. A user's machine may lack it; CI may not."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from .processes import CHECKOUT


def require(available, reason):
    if not available:
        (pytest.fail if os.environ.get("XORCAST_TEST_NO_SKIPS") else pytest.skip)(reason)


def real_media():
    folder = Path(os.environ.get("XORCAST_TEST_DATA", "no-test-data"), "media")
    require(folder.is_dir(), "needs the real clips: set XORCAST_TEST_DATA to the folder that holds media/")
    return folder.resolve()


def program(name):
    require(shutil.which(name), f"needs {name}")


def tool(path):
    """A file that `make tools` installs."""
    found = CHECKOUT / ".tools" / path
    require(found.exists(), f"needs .tools/{path}: run make tools")
    return found


def namespaces():
    require(os.geteuid() == 0, "needs root, to make network namespaces")
    program("ip")
    program("unshare")
    allowed = subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode == 0
    require(allowed, "needs the right to make network namespaces")
