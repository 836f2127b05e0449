"""VLC for the demo: a bare window for each site, tiled so that all are seen at once."""

import math
import os
import shutil
import sys
from contextlib import closing, suppress

from Xlib.display import Display
from Xlib.error import ConnectionClosedError, DisplayError, XauthError, XError

from ...terminal import console

_MAC_VLC = "/Applications/VLC.app/Contents/MacOS/VLC"
# The tiles fit any screen of this size.
_SCREEN_WIDTH, _SCREEN_HEIGHT = 1280, 720
_TITLE_BAR, _GAP = 36, 8
_LEAST_COLUMNS = 4


def has_screen() -> bool:
    return sys.platform == "darwin" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def usable_vlc() -> str | None:
    """Where there is a screen, it says why there is none."""
    if not has_screen():
        return None
    if not (program := shutil.which("vlc") or shutil.which(_MAC_VLC)):
        console.print("VLC is not installed, so the videos play only on the page")
    elif os.geteuid() == 0:
        console.print("VLC refuses to run as root, so the videos play only on the page")
        return None
    return program


class Window:
    """One of so many. Start VLC with its `options`, and `place` it now and then."""

    def __init__(self, number: int, count: int, title: str) -> None:
        columns = max(_LEAST_COLUMNS, math.ceil(math.sqrt(count)))
        rows, (row, column) = math.ceil(count / columns), divmod(number, columns)
        self.height = min((_SCREEN_WIDTH // columns - _GAP) * 9 // 16, _SCREEN_HEIGHT // rows - _TITLE_BAR)
        self.width = self.height * 16 // 9
        self.x, self.y = _GAP + column * (self.width + _GAP), _TITLE_BAR + row * (self.height + _TITLE_BAR)
        self._title = f"xorcast: {title}"

    @property
    def options(self) -> list[str]:
        return [
            *("--intf=dummy", "--loop", "--no-auto-preparse", "--no-osd", f"--video-title={self._title}"),
            *(
                f"--width={self.width}",
                f"--height={self.height}",
                f"--video-x={self.x}",
                f"--video-y={self.y}",
            ),
        ]

    def place(self) -> bool:
        """Under X11, VLC heeds no position. Says False while the window has yet to show. Blocks."""
        try:
            with closing(Display()) as display:
                windows = [display.screen().root]
                for window in windows:
                    # A window manager may close a frame of its own at any moment.
                    with suppress(XError):
                        if window.get_full_text_property(display.get_atom("_NET_WM_NAME")) == self._title:
                            window.configure(x=self.x, y=self.y, width=self.width, height=self.height)
                            display.sync()
                            return True
                        windows += window.query_tree().children
        except (DisplayError, ConnectionClosedError, XauthError, OSError):
            return True  # The screen is not X11's.
        return False
