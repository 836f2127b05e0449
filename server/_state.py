"""Where a server keeps what must outlive it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..shared import StateFolder


@contextmanager
def claim_state(path: Path | None, port: int) -> Iterator[StateFolder]:
    """The default is named by the port. A server on port 0 has no lasting name, and keeps nothing."""
    with ExitStack() as stack:
        if path is None and port == 0:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xorcast-state-")))
        elif path is None:
            path = Path(
                os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "xorcast", f"server-{port}"
            )
        folder = StateFolder(path, "server", "the server's state", "--state-dir")
        with folder.locked():
            yield folder
