from ._console import ProgressBar as ProgressBar, console as console
from ._event_loop import run_until_stopped as run_until_stopped
from ._log import LogLevel as LogLevel, set_log_level as set_log_level
