"""The two UPnP services that a media server must have. The arguments' names are the standard's.

No event is ever sent: a subscriber names any address that it likes. Players list a folder anew when
they open it.
"""

import asyncio
from typing import Any
from xml.etree.ElementTree import Element

from async_upnp_client.const import ServiceInfo
from async_upnp_client.exceptions import UpnpActionError
from async_upnp_client.server import UpnpServerService, callable_action, create_event_var, create_state_var

from ._didl import Listing

_PAGE_ENTRIES = 500
_NO_SUCH_OBJECT = 701


def _definition(name: str) -> ServiceInfo:
    return ServiceInfo(
        service_id=f"urn:upnp-org:serviceId:{name}",
        service_type=f"urn:schemas-upnp-org:service:{name}:1",
        control_url=f"/dlna/{name}/control",
        event_sub_url=f"/dlna/{name}/events",
        scpd_url=f"/dlna/{name}.xml",
        xml=Element("service"),
    )


def _arguments(**types: str) -> dict[str, str]:
    return {name: f"A_ARG_TYPE_{kind}" for name, kind in types.items()}


def _variables(**types: str) -> dict[str, Any]:
    return {f"A_ARG_TYPE_{name}": create_state_var(kind) for name, kind in types.items()}


class ContentDirectory(UpnpServerService):
    """Set `listing` and `update_id` before an action is called."""

    SERVICE_DEFINITION = _definition("ContentDirectory")
    STATE_VARIABLE_DEFINITIONS = {  # noqa: RUF012
        **_variables(ObjectID="string", Filter="string", SortCriteria="string", Result="string"),
        **_variables(Index="ui4", Count="ui4", UpdateID="ui4"),
        "A_ARG_TYPE_BrowseFlag": create_state_var(
            "string", allowed=["BrowseMetadata", "BrowseDirectChildren"]
        ),
        "SearchCapabilities": create_state_var("string"),
        "SortCapabilities": create_state_var("string"),
        "SystemUpdateID": create_event_var("ui4"),
    }
    listing: Listing
    update_id: int

    @callable_action(
        "Browse",
        _arguments(
            ObjectID="ObjectID",
            BrowseFlag="BrowseFlag",
            Filter="Filter",
            StartingIndex="Index",
            RequestedCount="Count",
            SortCriteria="SortCriteria",
        ),
        _arguments(Result="Result", NumberReturned="Count", TotalMatches="Count", UpdateID="UpdateID"),
    )
    async def browse(
        self,
        ObjectID: str,
        BrowseFlag: str,
        Filter: str,
        StartingIndex: int,
        RequestedCount: int,
        SortCriteria: str,
    ) -> dict[str, object]:
        if (entry := await asyncio.to_thread(self.listing.find, ObjectID)) is None:
            raise UpnpActionError(error_code=_NO_SUCH_OBJECT)
        if min(StartingIndex, RequestedCount) < 0:
            raise ValueError("an index or a count is negative")
        page = found = [entry] if BrowseFlag == "BrowseMetadata" else self.listing.children(entry)
        if BrowseFlag != "BrowseMetadata":
            page = found[StartingIndex:][: min(RequestedCount or _PAGE_ENTRIES, _PAGE_ENTRIES)]
        return {
            "Result": await asyncio.to_thread(self.listing.didl, page),
            "NumberReturned": len(page),
            "TotalMatches": len(found),
            "UpdateID": self.update_id,
        }

    @callable_action("GetSystemUpdateID", {}, {"Id": "SystemUpdateID"})
    async def system_update_id(self) -> dict[str, object]:
        return {"Id": self.update_id}

    @callable_action("GetSearchCapabilities", {}, {"SearchCaps": "SearchCapabilities"})
    async def search_capabilities(self) -> dict[str, object]:
        return {"SearchCaps": ""}

    @callable_action("GetSortCapabilities", {}, {"SortCaps": "SortCapabilities"})
    async def sort_capabilities(self) -> dict[str, object]:
        return {"SortCaps": ""}


class ConnectionManager(UpnpServerService):
    """Over HTTP there are no connections to manage, so it tells of the one that the standard assumes."""

    SERVICE_DEFINITION = _definition("ConnectionManager")
    STATE_VARIABLE_DEFINITIONS = {  # noqa: RUF012
        **_variables(ConnectionID="i4", RcsID="i4", AVTransportID="i4", ProtocolInfo="string"),
        **_variables(ConnectionManager="string", Direction="string", ConnectionStatus="string"),
        "SourceProtocolInfo": create_event_var("string"),
        "SinkProtocolInfo": create_event_var("string"),
        "CurrentConnectionIDs": create_event_var("string"),
    }

    @callable_action("GetProtocolInfo", {}, {"Source": "SourceProtocolInfo", "Sink": "SinkProtocolInfo"})
    async def protocol_info(self) -> dict[str, object]:
        return {"Source": "http-get:*:*:*", "Sink": ""}

    @callable_action("GetCurrentConnectionIDs", {}, {"ConnectionIDs": "CurrentConnectionIDs"})
    async def connection_ids(self) -> dict[str, object]:
        return {"ConnectionIDs": "0"}

    @callable_action(
        "GetCurrentConnectionInfo",
        _arguments(ConnectionID="ConnectionID"),
        _arguments(
            RcsID="RcsID",
            AVTransportID="AVTransportID",
            ProtocolInfo="ProtocolInfo",
            PeerConnectionManager="ConnectionManager",
            PeerConnectionID="ConnectionID",
            Direction="Direction",
            Status="ConnectionStatus",
        ),
    )
    async def connection_info(self, ConnectionID: int) -> dict[str, object]:
        unknown = {"RcsID": -1, "AVTransportID": -1, "ProtocolInfo": "", "PeerConnectionManager": ""}
        return {**unknown, "PeerConnectionID": -1, "Direction": "Output", "Status": "OK"}
