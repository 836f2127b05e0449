"""`xorcast backup` and `xorcast restore`."""

import shutil
import sqlite3
import zipfile
from contextlib import closing

import pytest

from support.media import random_file
from support.processes import stats, wait_until
from support.release import RELEASES, unpack_release
from xorcast.cli import main

ANY_PORT = "--listen=127.0.0.1:0"


@pytest.fixture
def run(capsys):
    def command(*words, status=0):
        assert main(list(map(str, words))) == status
        return "".join(capsys.readouterr())

    return command


@pytest.fixture
async def state(live, tmp_path, run):
    """Of a server that has run, with two keys and a pin. Its backup lies beside it."""
    random_file(tmp_path / "library/a.bin", 100_000)
    server = await live.server(tmp_path / "library", state_dir=(folder := tmp_path / "state"), slots=2)
    for command in "site add ferry", "site add school", "pin add a.bin --site ferry":
        run(*command.split(), "--state-dir", folder)
    run("backup", tmp_path / "backup.zip", "--state-dir", folder)
    assert "another server is using" in run(
        "restore", tmp_path / "backup.zip", "--state-dir", folder, status=1
    )
    await live.stop(server)
    return folder


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("commit", [None, *(pytest.param(it, marks=pytest.mark.slow) for it in RELEASES)])
def test_a_restore_on_an_empty_machine_fetches_nothing_again(processes, tmp_path, run, commit):
    for number in range(3):
        random_file(tmp_path / f"old/library/{number}.bin", 700_000, number)
    older = commit and unpack_release(tmp_path / commit, commit)
    for machine in "old", "new":
        folder, is_new = tmp_path / machine, machine == "new"
        options = ANY_PORT, "--slots=2", f"--state-dir={folder}/state"
        server = processes.service("server", folder / "library", *options, env=None if is_new else older)
        sites = [
            processes.service("client", server.url, ANY_PORT, f"--cache-dir={tmp_path}/{name}", env=older)
            for name in ("ba" if is_new else "ab")
        ]
        wait_until(lambda sites=sites: all(stats(site.url)["ready"] for site in sites))
        assert [bool(stats(server.url)[key]) for key in ("fill_bytes", "hashed_bytes")] == [not is_new] * 2
        if not is_new:
            run("backup", tmp_path / "backup.zip", options[-1])
            shutil.copytree(folder / "library", tmp_path / "new/library")
            run("restore", tmp_path / "backup.zip", "--state-dir", tmp_path / "new/state")
        for process in *sites, server:
            process.terminate()
            process.wait()


def test_a_restore_says_which_keys_and_pins_it_brings_and_all_stays_private(state, tmp_path, run):
    run("site", "remove", "school", "--state-dir", state)
    run("site", "add", "lodge", "--state-dir", state)
    said = run("restore", tmp_path / "backup.zip", "--state-dir", state).splitlines()
    assert said[1:3] == ["Keys: ferry, school", "Pins: a.bin at ferry"]
    assert (said[3].endswith("site remove: school"), said[4].endswith("refused: lodge")) == (True, True)
    assert "lodge" in (state / "before-restore/sites.json").read_text()
    assert [it for it in (tmp_path / "backup.zip", *state.rglob("*")) if it.stat().st_mode & 0o077] == []


def rewritten(file, name, change):
    with zipfile.ZipFile(file) as archive:
        members = {it: archive.read(it) for it in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, change(data) if member == name else data)


def test_a_backup_that_is_damaged_anywhere_is_refused_or_whole(state, tmp_path, run, capsys):
    file = tmp_path / "backup.zip"
    whole, before = file.read_bytes(), contents(state)
    spoilt = [whole[:cut] for cut in (0, 10, len(whole) // 2, len(whole) - 1)]
    for at in range(60, len(whole) - 400, len(whole) // 20):
        spoilt.append(whole[:at] + bytes(byte ^ 0xFF for byte in whole[at : at + 60]) + whole[at + 60 :])
    for data in spoilt:
        file.write_bytes(data)
        assert "is damaged" in run("restore", file, "--state-dir", state, status=1)
        assert contents(state) == before


@pytest.mark.parametrize("name", ["backup.json", "sites.json", "library.sqlite"])
def test_a_later_format_is_refused(state, tmp_path, run, name):
    def later(data):
        if name != "library.sqlite":
            return b'{"format": 99}'
        (copy := tmp_path / "copy").write_bytes(data)
        with closing(sqlite3.connect(copy)) as db:
            db.execute("PRAGMA user_version = 99")
        return copy.read_bytes()

    rewritten(tmp_path / "backup.zip", name, later)
    before = contents(state)
    assert "from a later xorcast" in run("restore", tmp_path / "backup.zip", "--state-dir", state, status=1)
    assert contents(state) == before


def test_a_backup_cannot_name_a_file_outside_the_state(state, tmp_path, run):
    rewritten(tmp_path / "backup.zip", "backup.json", lambda it: it.replace(b"slots.json", b"../../x"))
    with zipfile.ZipFile(tmp_path / "backup.zip", "a") as archive:
        archive.writestr("../../x", '{"format": 1}')
    assert "is damaged" in run("restore", tmp_path / "backup.zip", "--state-dir", state, status=1)
    assert not (tmp_path / "x").exists()


def test_a_wrong_folder_leaves_the_last_backup_as_it_was(state, tmp_path, run):
    before = (file := tmp_path / "backup.zip").read_bytes()
    assert "no server's state" in run("backup", file, "--state-dir", tmp_path / "nothing", status=1)
    assert "a folder or a device" in run("backup", tmp_path, "--state-dir", state, status=1)
    assert file.read_bytes() == before
