"""Real Kodi on a screen of its own, driven by JSON-RPC. It searches its network, so it runs on a `Host`."""

import json
import os
import signal
import socket
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count

from . import needs
from .processes import wait_until

SETTINGS = {"services.upnp": "true", "services.zeroconf": "false", "general.addonupdates": "2"}
# Drawing by software would take both cores.
SMALL_SCREEN = "320x180x24"


class Kodi:
    def __init__(self, sock, data):
        self._sock, self._data = sock, data
        self._ids, self._unparsed = count(), ""

    def __call__(self, method, **params):
        asked = {"jsonrpc": "2.0", "id": next(self._ids), "method": method, "params": params}
        self._sock.sendall(json.dumps(asked).encode())
        while (answer := self._next_message()).get("id") != asked["id"]:
            pass
        return answer.get("result")

    def listing(self, directory):
        """The address of each entry, by its label."""
        found = self("Files.GetDirectory", directory=directory, media="files") or {}
        return {entry["label"]: entry["file"] for entry in found.get("files") or ()}

    def tell_player(self, method, **params):
        for player in self("Player.GetActivePlayers"):
            return self(f"Player.{method}", playerid=player["playerid"], **params)
        return None

    def position_s(self):
        """By its label, since `Player.GetProperties` goes by the programme guide on a channel."""
        (label,) = self("XBMC.GetInfoLabels", labels=["Player.Time(secs)"]).values()
        return int(label or 0)

    def play(self, seek_to_s=None, **item):
        """Until its clock has moved, before and after a seek. Says whether it has found subtitles."""
        self("Player.Open", item=item)
        wait_until(lambda: self.position_s() >= 2)
        if seek_to_s:
            self.tell_player(
                "Seek",
                value={"time": dict(zip(("minutes", "seconds"), divmod(seek_to_s, 60), strict=True))},
            )
            wait_until(lambda: seek_to_s + 2 <= self.position_s() < seek_to_s + 20)
        found = self("XBMC.GetInfoBooleans", booleans=["Player.HasVideo", "VideoPlayer.HasSubtitles"])
        assert found["Player.HasVideo"]
        self.tell_player("Stop")
        wait_until(lambda: not self("Player.GetActivePlayers"))
        return found["VideoPlayer.HasSubtitles"]

    def scan(self, directory):
        """As films, by their .nfo files. Only Kodi's own dialog can say what a source holds."""
        (path,) = self._data.glob("Database/MyVideos*.db")
        with closing(sqlite3.connect(path)) as db, db:
            columns = "strPath, strContent, strScraper, scanRecursive, useFolderNames, noUpdate, exclude"
            db.execute(
                f"INSERT INTO path ({columns}) VALUES (?, 'movies', 'metadata.local', 9, 0, 0, 0)",
                [directory],
            )
        self("VideoLibrary.Scan", directory=directory)

    def _next_message(self):
        while True:
            with suppress(json.JSONDecodeError):
                message, end = json.JSONDecoder().raw_decode(self._unparsed)
                self._unparsed = self._unparsed[end:].lstrip()
                return message
            data = self._sock.recv(1 << 20)
            assert data, "Kodi has ended"
            self._unparsed += data.decode(errors="replace")


def _settings(values):
    elements = "".join(f'<setting id="{key}">{value}</setting>' for key, value in values.items())
    return f'<settings version="2">{elements}</settings>'


@contextmanager
def kodi(host, home, sources, channels_url):
    for name in "kodi", "Xvfb":
        needs.program(name)
    (addon := home / ".kodi/userdata/addon_data/pvr.iptvsimple").mkdir(parents=True)
    data = addon.parents[1]
    (data / "guisettings.xml").write_text(_settings(SETTINGS))
    listed = "".join(
        f"<source><name>{at}</name><path>{path}</path></source>" for at, path in enumerate(sources)
    )
    (data / "sources.xml").write_text(f"<sources><video>{listed}</video></sources>")
    (addon / "settings.xml").write_text(_settings({"m3uUrl": channels_url}))

    def connect():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", 9090), timeout=60)

    with ExitStack() as stack:
        command = [*host.prefix, "Xvfb", "-displayfd", "1", "-screen", "0", SMALL_SCREEN]
        screen = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(screen.terminate)
        environment = {
            "HOME": str(home),
            "PATH": os.environ["PATH"],
            "DISPLAY": f":{screen.stdout.readline().strip()}",
        }
        process = stack.enter_context(
            subprocess.Popen([*host.prefix, "kodi", "--windowing=x11"], env=environment, process_group=0)
        )
        stack.callback(os.killpg, process.pid, signal.SIGKILL)
        yield Kodi(stack.enter_context(wait_until(lambda: host.call(connect))), data)
