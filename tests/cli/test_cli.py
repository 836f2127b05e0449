"""The `server` and `client` commands, as an operator meets them."""

import os
import pty
import signal
import socket
import subprocess
import urllib.error

import pytest
import typer

from support.processes import fetch, stats, wait_until
from xorcast.cli import main
from xorcast.cli._options import parse_rate, parse_size
from xorcast.lab.compose._group import group_options
from xorcast.shared import read_token


@pytest.fixture
def closed_port():
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("127.0.0.1", 0))
        yield sock.getsockname()[1]


@pytest.mark.parametrize(
    ("command", "cause", "remedy"),
    [
        ("server {tmp}/missing {any}", "does not exist", "give the path"),
        ("server {tmp}/empty {any}", "is empty", "put videos in it"),
        ("server {videos}/0.avi {any}", "not a directory", "folder of videos"),
        ("demo --library {tmp}/missing", "does not exist", "give the path"),
        ("demo --library {tmp}/empty", "is empty", "put videos in it"),
        ("demo --library {videos} --link nonsense", "not a link", "give tcp"),
        ("server {videos} --listen 127.0.0.1:{busy}", "already in use", "--listen"),
        ("client {nobody} --listen 127.0.0.1:{busy}", "already in use", "--listen"),
        ("client {nobody} {any} --wait 0.1", "cannot reach the server", "start it"),
        ("client ftp://x {any}", "not a server's URL", "as in http://"),
        ("client {nobody} {any} --cache-dir {videos}/0.avi", "cannot keep a cache", "--cache-dir"),
        ("client {nobody} --fraction 1.5", "from 0 to 1", "such as 0.5"),
        ("client {nobody} --fraction nan", "from 0 to 1", "such as 0.5"),
        ("server {videos} --fraction -0.1", "from 0 to 1", "such as 0.5"),
        ("demo --fraction 50%", "from 0 to 1", "such as 0.5"),
        ("server {videos} --listen 8700", "not an address", "HOST:PORT"),
        ("server {videos} {any} --link udp://127.0.0.1:9", "address of one host", "multicast group"),
        ("server {videos} {any} --interface nope0", "no interface 'nope0'", "one of lo"),
        ("server {videos} --link-rate fast", "not a rate", "50M"),
        ("server {videos} {any} --merge first-fit --tau 1", "no meaning", "--merge tau-fit"),
        ("server {videos} --merge worst-fit", "worst-fit", "first-fit"),
        ("server {videos} {any} --placement designed", "how many clients", "give --slots"),
        ("server {videos} {any} --placement random --slots 4", "no meaning", "--placement designed"),
        ("server {videos} {any} --slots 65", "--slots", "64"),
        ("server {videos} {any} --slots 4 --state-dir {videos}/0.avi", "cannot keep", "--state-dir"),
        ("sim gain --fraction 1", "from 0 to 0.999", "such as 0.5"),
        ("sim gain --watching 5", "more than the 4 clients", "raise --clients"),
        ("sim gain --window 5 --lookahead-symbols 5", "the same thing", "give one"),
        ("sim figures --out {videos}/0.avi", "cannot write", "writable folder"),
        ("client {nobody} --cache-size 20", "not a size", "20GB"),
        ("client {nobody} {any} --token-file {tmp}/missing", "no such file", "--token-file"),
        ("client {nobody} {any} --tls-ca {videos}/0.avi", "no PEM certificate", "--tls-ca"),
        ("server {videos} {any} --tls-cert {videos}/0.avi", "not a PEM certificate", "--tls-key"),
        ("server {videos} {any} --fill-hours night", "names no hours", "22:30-06:00"),
        ("serve", "No such command", "--help"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, videos, closed_port, capsys, command, cause, remedy):
    (tmp_path / "empty").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as busy:
        values = {"any": "--listen=127.0.0.1:0", "nobody": f"http://127.0.0.1:{closed_port}"}
        words = [
            word.format(tmp=tmp_path, videos=videos, busy=busy.getsockname()[1], **values)
            for word in command.split()
        ]
        status = main(words)
    said = capsys.readouterr().err.splitlines()
    lines = [line for line in said if not line.startswith("Starting") and "Waiting" not in line]
    assert status in (1, 2)
    assert len(lines) == 1, said
    assert cause in lines[0]
    assert remedy in lines[0]


@pytest.mark.parametrize("text", ["50M", "50m", "50mbit", "50 Mb/s", "50Mbps", "50000k", "0.05G", "50000000"])
def test_rates_as_people_type_them(text):
    assert parse_rate(text) == 50e6


@pytest.mark.parametrize("text", ["50", "0M", "-5M", "50MB", "50MB/s", "50MBps", ""])
def test_a_rate_that_may_mean_something_else_is_refused(text):
    with pytest.raises(typer.BadParameter):
        parse_rate(text)


@pytest.mark.parametrize(
    ("text", "size"), [("20GB", 20e9), ("20 GiB", 20 << 30), ("1.5t", 1.5e12), ("500000", 5e5)]
)
def test_sizes_as_people_type_them(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_saved_by_an_editor_reads_the_same(tmp_path, encoding):
    (tmp_path / "token").write_text("abc\r\n", encoding)
    assert read_token(tmp_path / "token") == "abc"


def test_the_doctor_says_when_there_is_no_server(closed_port, capsys):
    assert main(["doctor", f"127.0.0.1:{closed_port}"]) == 1
    assert "connection refused" in capsys.readouterr().out


def test_main_returns_the_exit_status(capsys):
    assert [main(["--version"]), main([]), main(["server", "--help"]), main(["server"])] == [0, 0, 0, 2]
    assert "--token-file is XORCAST_TOKEN_FILE" in capsys.readouterr().out


@pytest.mark.slow
def test_a_client_waits_for_its_server_and_both_stop_cleanly(processes, videos, closed_port):
    environment = {"XORCAST_SERVER_URL": f"127.0.0.1:{closed_port}", "XORCAST_LISTEN": "127.0.0.1:0"}
    client = processes.service("client", env=environment, stderr=subprocess.PIPE)
    assert "cannot reach the server" in client.stderr.readline()
    for path in "readyz", "videos/0.avi":
        with pytest.raises(urllib.error.HTTPError, match="503"):
            fetch(f"{client.url}/{path}")

    environment = {"XORCAST_LISTEN": f"127.0.0.1:{closed_port}", "XORCAST_MERGE": "none"}
    server = processes.service("server", videos, env=environment, stderr=subprocess.PIPE)
    wait_until(lambda: stats(client.url)["ready"])
    assert fetch(f"{client.url}/videos/0.avi?speed=max") == (videos / "0.avi").read_bytes()
    assert stats(server.url)["merge"] == "none"

    for process, number in (server, signal.SIGTERM), (client, signal.SIGINT):
        process.send_signal(number)
        assert process.wait(10) == 0
        assert "Traceback" not in process.stderr.read()


@pytest.mark.slow
def test_filling_shows_a_progress_bar_on_a_terminal(processes, videos):
    server, (ours, theirs) = processes.service("server", videos, "--listen=127.0.0.1:0"), pty.openpty()
    client = processes.service(
        "client", server.url, "--listen=127.0.0.1:0", stderr=theirs, env={"TERM": "xterm"}
    )
    wait_until(lambda: stats(client.url)["ready"])
    shown = os.read(ours, 100_000).decode(errors="replace")
    os.close(ours)
    os.close(theirs)
    assert "Filling the cache" in shown
    assert "━" in shown


def test_each_coding_group_has_its_own_port_and_multicast_group(monkeypatch):
    monkeypatch.setenv("XORCAST_GROUP_LISTEN", "0.0.0.0:9001")
    assert group_options(300)[1][:2] == ["--listen=0.0.0.0:9300", "--link=udp://239.255.79.44:9300"]
