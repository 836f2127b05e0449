"""The library as DLNA lists it: containers and items, written in DIDL-Lite (UPnP ContentDirectory:1)."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

from ...shared import is_manifest, without_suffix
from ..web._channel_routes import channel_path
from ..web._media_types import media_type
from ..web._responses import DLNA_FEATURES
from ..web._shelves import Folder, Shelves, short_id
from ..web._titles import Title
from ..web._xml import xml_text

_NAMESPACES = (
    'xmlns="urn:schemas-upnp-org:metadata-1-0/DIDL-Lite/" xmlns:dc="http://purl.org/dc/elements/1.1/" '
    'xmlns:upnp="urn:schemas-upnp-org:metadata-1-0/upnp/" xmlns:dlna="urn:schemas-dlna-org:metadata-1-0/" '
    'xmlns:sec="http://www.sec.co.kr/"'
)
_LIVE_ID = "live"


class _Channel(NamedTuple):
    name: str

    @property
    def id(self) -> str:
        return _LIVE_ID + short_id(self.name)


class _Live(NamedTuple):
    """The folder of channels."""

    channels: list[_Channel]


Entry = Folder | Title | _Live | _Channel


class Listing:
    """One state of the library, with URLs under `root`. Everything here blocks."""

    def __init__(self, shelves: Shelves, channels: Sequence[str], root: str) -> None:
        self._shelves = shelves
        self._live = _Live([*map(_Channel, channels)])
        self._root = root

    def find(self, object_id: str) -> Entry | None:
        live: dict[str, Entry] = {
            _LIVE_ID: self._live,
            **{channel.id: channel for channel in self._live.channels},
        }
        return live.get(object_id) or self._shelves.by_id.get(object_id)

    def children(self, entry: Entry) -> Sequence[Entry]:
        if isinstance(entry, Folder):
            live = [self._live] if self._live.channels and not entry.parent else []
            return [*live, *entry.folders, *entry.titles]
        return entry.channels if isinstance(entry, _Live) else []

    def didl(self, entries: Sequence[Entry]) -> str:
        return f"<DIDL-Lite {_NAMESPACES}>{''.join(map(self._describe, entries))}</DIDL-Lite>"

    def _describe(self, entry: Entry) -> str:
        match entry:
            case Title():
                return self._title(entry)
            case Folder(path=path, parent=parent):
                ids = short_id(path), short_id(parent.path) if parent else "-1"
                return self._container(
                    entry, *ids, entry.name or "Library", self._poster(path) if path else ""
                )
            case _Live():
                return self._container(entry, _LIVE_ID, short_id(""), "Live channels")
            case _Channel(name=name):
                resource = self._resource(channel_path(name), f"{media_type('.m3u8')}:*")
                return _item(entry.id, _LIVE_ID, name, "videoItem.videoBroadcast", resource)

    def _container(self, entry: Entry, own_id: str, parent_id: str, name: str, poster: str = "") -> str:
        count = len(self.children(entry))
        return (
            f'<container id="{own_id}" parentID="{parent_id}" restricted="1" childCount="{count}">'
            f"<dc:title>{xml_text(name)}</dc:title><upnp:class>object.container.storageFolder</upnp:class>"
            f"<upnp:storageUsed>-1</upnp:storageUsed>{poster}</container>"
        )

    def _title(self, title: Title) -> str:
        kind, facts, features = media_type(title.path), "", "*"
        if title.duration_ms:
            minutes, ms = divmod(title.duration_ms, 60_000)
            facts += f' duration="{minutes // 60}:{minutes % 60:02}:{ms / 1000:06.3f}"'
        if not is_manifest(title.path):
            facts = f'{facts} size="{self._shelves.catalog.by_path[title.path].size}"'
            features = DLNA_FEATURES
        details = self._poster(title.path) + self._resource(
            f"videos/{quote(title.path)}", f"{kind}:{features}", facts
        )
        for path in title.subtitles:
            # Kodi and LG take subtitles as further resources. Samsung and VLC take a tag of Samsung's.
            suffix, address = path.removeprefix(f"{without_suffix(path)}.").lower(), f"videos/{quote(path)}"
            details += self._resource(address, f"text/{suffix}:*")
            details += f'<sec:CaptionInfoEx sec:type="{suffix}">{self._root}{address}</sec:CaptionInfoEx>'
        upnp_class = "audioItem.musicTrack" if kind.startswith("audio/") else "videoItem"
        parent_id = short_id(self._shelves.folder_of(title).path)
        return _item(short_id(title.path), parent_id, self._shelves.name_of(title), upnp_class, details)

    def _poster(self, path: str) -> str:
        url = f"{self._root}thumbs/{quote(path)}.jpg"
        return f'<upnp:albumArtURI dlna:profileID="JPEG_SM">{url}</upnp:albumArtURI>'

    def _resource(self, address: str, protocol: str, facts: str = "") -> str:
        return f'<res protocolInfo="http-get:*:{protocol}"{facts}>{self._root}{address}</res>'


def _item(own_id: str, parent_id: str, name: str, upnp_class: str, details: str) -> str:
    return (
        f'<item id="{own_id}" parentID="{parent_id}" restricted="1"><dc:title>{xml_text(name)}</dc:title>'
        f"<upnp:class>object.item.{upnp_class}</upnp:class>{details}</item>"
    )
