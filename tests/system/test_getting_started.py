"""docs/getting-started.md, word for word in one shell, on a host of its own."""

import re
import sys
from pathlib import Path

import pytest

from support import needs
from support.processes import CHECKOUT
from xorcast.lab.media._clips import make_clip


@pytest.mark.slow
def test_a_newcomer_gets_two_sites_a_pin_and_a_channel(lan, tmp_path):
    for program in "ffmpeg", "curl", "bash":
        needs.program(program)
    (tmp_path / "Videos").mkdir()
    for look in range(3):
        make_clip(tmp_path / f"Videos/Lesson {look + 1}.mp4", look, 60)
    blocks = re.findall(r"^```sh\n(.*?)^```", (CHECKOUT / "docs/getting-started.md").read_text(), re.M | re.S)
    # Other tests run the demo, the installation and VLC.
    *steps, stop = (it for it in blocks if not it.startswith(("make demo", "python3 -m venv", "vlc ")))
    checks = """
        until xorcast pin list | grep -q whole; do sleep 1; done
        curl -fs http://127.0.0.1:8701/channels.m3u
        curl -fs 'http://127.0.0.1:8702/dav/Lessons/Lesson%202.mp4' | cmp - 'videos/Lessons/Lesson 2.mp4'
    """
    environment = {"HOME": str(tmp_path), "PATH": f"{Path(sys.executable).parent}:/usr/bin:/usr/sbin:/bin"}
    # With its own PIDs, all that it started ends with it.
    shell = "unshare", "--pid", "--kill-child", "bash", "-ec", "".join([*steps, checks, stop, "wait"])
    said = lan.host().run(*shell, env=environment, cwd=tmp_path, text=True, timeout=120)
    assert "Serving 3 file(s)" in said
    assert "http://127.0.0.1:8701/channels/test.m3u8" in said
