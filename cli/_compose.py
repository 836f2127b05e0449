"""What docker-compose.yml starts in each container: `python -m xorcast.cli._compose ROLE`."""

import sys

from ..lab import run_role
from ._main import complain, run_command

if __name__ == "__main__":
    run_role(sys.argv[1], run_command, complain)
