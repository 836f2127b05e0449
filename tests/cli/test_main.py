"""The table of commands, from which only the one that is run is loaded."""

import subprocess
import sys

import pytest

from support.processes import fetch, stats, wait_until
from xorcast.cli import main
from xorcast.cli._main import COMMANDS, load_command

LIST_MODULES = """
import sys
from xorcast.cli import main
main(sys.argv[1:])
print(*sys.modules)
"""


def modules_loaded_by(*arguments):
    command = [sys.executable, "-P", "-c", LIST_MODULES, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], [], ["serve"]])
def test_without_a_command_none_is_loaded_and_no_large_library(arguments):
    modules = modules_loaded_by(*arguments)
    assert {name for name in modules if name.startswith("xorcast.cli.")} == {
        "xorcast.cli._main",
        "xorcast.cli._help",
    }
    assert modules & {"aiohttp", "asyncio", "av", "cryptography", "msgspec", "numpy", "rich"} == set()


def test_a_command_loads_no_other():
    modules = modules_loaded_by("plan", "--help")
    assert [name for name, entry in COMMANDS.items() if f"xorcast.cli.{entry.module}" in modules] == ["plan"]


def test_a_server_and_a_client_at_work_load_nothing_of_the_lab(processes, short_videos, tmp_path):
    (tmp_path / "token").write_text("secret\n", "utf-16")

    def start(*arguments):
        options = "--listen=127.0.0.1:0", f"--token-file={tmp_path / 'token'}"
        process = processes.spawn([sys.executable, "-P", "-c", LIST_MODULES, *arguments, *options])
        return process, process.stdout.readline().split()[-1]

    server, server_url = start("server", short_videos)
    client, client_url = start("client", server_url)
    wait_until(lambda: stats(client_url)["ready"])
    assert fetch(f"{client_url}/videos/0.avi?speed=max") == (short_videos / "0.avi").read_bytes()
    for process, own_part in (client, "xorcast.player_proxy"), (server, "xorcast.server"):
        process.terminate()
        modules = set(process.stdout.read().split())
        assert own_part in modules
        # chardet's models would add 30 MB to each.
        assert modules & {"xorcast.lab", "chardet"} == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_table_says_of_a_command_what_its_own_help_does(name):
    assert COMMANDS[name].summary == load_command(name).get_short_help_str(limit=1000)


def test_a_mistyped_command_is_told_the_nearest(capsys):
    assert main(["serve"]) == 2
    assert capsys.readouterr().err == "xorcast: No such command 'serve'. Did you mean 'server'?; see --help\n"


def test_only_the_commands_of_a_deployment_read_the_environment(capsys):
    def reads_environment(name):
        main([name, "--help"])
        return "XORCAST_" in capsys.readouterr().out

    assert list(filter(reads_environment, COMMANDS)) == ["server", "client", "backup", "restore", "doctor"]
