import json
import os
import signal
import subprocess
import sys

import pytest

from support import needs
from support.media import noise_library
from support.processes import XORCAST, children_of, is_running, wait_until, xorcast

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


@pytest.mark.slow
def test_the_demo_makes_clips_and_reports_on_them():
    run = xorcast("demo", "--clients=3", "--headless", "--duration=10", "--json", env={"PATH": ""})
    result = json.loads(run.stdout)
    assert (run.returncode, result["verified"], result["stalls"], result["videos_finished"]) == (
        0,
        True,
        0,
        3,
    )
    assert result["gain"] == result["needed_bytes"] / result["sent_bytes"] > 1.05
    assert run.stderr.count("/videos/clip") == 3
    assert "⊕" in run.stderr


@pytest.mark.slow
def test_a_viewer_goes_on_to_the_next_title_and_so_still_needs_the_link(tmp_path):
    library = noise_library(tmp_path / "videos", 2, 2)
    run = xorcast("demo", "--clients=2", "--library", library, "--fraction=0", "--duration=6", "--json")
    result = json.loads(run.stdout)
    assert result["verified"] is True
    assert result["needed_bytes"] > 1.5 * sum(file.stat().st_size for file in library.iterdir())


@pytest.mark.slow
def test_the_demo_streams_the_real_clips_whole():
    media = needs.real_media()
    result = json.loads(xorcast("demo", "--library", media, "--clients=6", "--headless", "--json").stdout)
    assert (result["verified"], result["stalls"], result["videos_finished"]) == (True, 0, 6)
    assert result["verified_bytes"] == sum(file.stat().st_size for file in media.glob("*.*"))
    assert result["gain"] > 1.3


@pytest.mark.slow
def test_the_demo_plays_a_library_of_links_under_the_servers_option(tmp_path):
    (library := tmp_path / "videos").mkdir()
    (library / "Nature").symlink_to(noise_library(tmp_path / "elsewhere", 2, 2))
    run = xorcast("demo", "--clients=2", "--library", library, "--follow-links", "--json")
    result = json.loads(run.stdout)
    assert (result["verified"], result["videos_finished"]) == (True, 2)


def start_watching(processes, videos, tmp_path):
    command = [*XORCAST, "demo", "--clients=2", "--library", videos, "--json"]
    demo = processes.spawn(command, env={"TMPDIR": str(tmp_path)}, stderr=subprocess.PIPE)
    assert any("MB sent" in line for line in demo.stderr)
    children = children_of(demo.pid)
    assert len(children) == 3
    return demo, children


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_stopping_the_demo_gives_a_result_and_leaves_nothing(processes, videos, tmp_path, number):
    demo, children = start_watching(processes, videos, tmp_path)
    demo.send_signal(number)
    out, err = demo.communicate(timeout=20)
    assert (demo.returncode, json.loads(out)["verified"], "Traceback" in err) == (0, True, False)
    assert not any(map(is_running, children))
    assert not list(tmp_path.glob("xorcast-demo-*"))


@pytest.mark.slow
@linux_only
def test_even_a_killed_demo_leaves_no_process(processes, videos, tmp_path):
    demo, children = start_watching(processes, videos, tmp_path)
    demo.kill()
    assert wait_until(lambda: not any(map(is_running, children)), timeout_s=10)


@linux_only
def test_ctrl_c_during_the_start_leaves_no_process(processes, videos):
    demo = processes.spawn([*XORCAST, "demo", "--library", videos, "--json"], stderr=subprocess.PIPE)
    wait_until(lambda: len(children_of(demo.pid)) > 1)
    children = children_of(demo.pid)
    demo.send_signal(signal.SIGINT)
    out, err = demo.communicate(timeout=20)
    assert (demo.returncode, out, "Traceback" in err) == (130, "", False)
    assert not any(map(is_running, children))


@pytest.mark.slow
@linux_only
def test_a_process_that_dies_ends_the_demo_with_its_name(processes, videos, tmp_path):
    demo, children = start_watching(processes, videos, tmp_path)
    os.kill(children[0], signal.SIGKILL)
    _, err = demo.communicate(timeout=20)
    assert (demo.returncode, err.splitlines()[-1]) == (
        1,
        "xorcast: the server stopped: exit status -9",
    )
    assert not any(map(is_running, children))
