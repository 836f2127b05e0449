"""Finds the programs that the demo and the benchmarks run."""

import shutil

from ..shared import UserError

_DEBIAN_PACKAGES = {"vlc": "vlc-bin and vlc-plugin-base", "nginx": "nginx-light", "setpriv": "util-linux"}


def find_program(name: str) -> str:
    # Debian leaves nginx's folder out of an ordinary user's PATH.
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return found
    raise UserError(f"{name} is not installed; install {_DEBIAN_PACKAGES.get(name, name)}")
