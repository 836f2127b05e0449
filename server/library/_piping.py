"""Starting a worker process of our own at a low priority, talking to it, and ending it."""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import IO

_NICENESS = 10


def start(module: str) -> subprocess.Popen[bytes]:
    command, pipe = [sys.executable, "-P", "-m", module], subprocess.PIPE
    # Each thread that NumPy would start counts against a limit on memory.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    # A group keeps Ctrl-C from it. To a session, Linux would give a fair share of the CPU however nice it is.
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, process_group=0)
    # From here, since its imports take longer than a small job does.
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
    return process


def send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def end(process: subprocess.Popen[bytes]) -> int:
    """Gives its exit status."""
    with suppress(BrokenPipeError), process:
        process.kill()
    return process.wait()
