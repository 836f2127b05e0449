"""The site as a UPnP device, and the routes under `/dlna/` by which players browse it."""

import socket
import uuid
from functools import partial
from xml.etree.ElementTree import Element, SubElement, tostring

from aiohttp import web
from async_upnp_client.const import DeviceInfo
from async_upnp_client.exceptions import UpnpError
from async_upnp_client.server import (
    NopRequester,
    UpnpServerDevice,
    UpnpServerService,
    UpnpXmlSerializer,
    action_handler,
    to_xml,
)

from ...client import Client
from ...shared import printable
from ..web._public_address import public_root
from ..web._shelves import CurrentShelves
from ..web._xml import with_checked_xml
from ._didl import Listing
from ._services import ConnectionManager, ContentDirectory

_DESCRIPTION = "/dlna/device.xml"
_SERVICES: tuple[type[UpnpServerService], ...] = ContentDirectory, ConnectionManager


class Device(UpnpServerDevice):
    """As it is reached at `base_url`. Its id lasts as long as the cache does, so players' bookmarks hold."""

    EMBEDDED_DEVICES = ()
    SERVICES = _SERVICES

    def __init__(self, client: Client, base_url: str) -> None:
        self.DEVICE_DEFINITION = DeviceInfo(
            device_type="urn:schemas-upnp-org:device:MediaServer:1",
            friendly_name=f"xorcast ({printable(client.config.name or socket.gethostname())})",
            manufacturer="xorcast",
            manufacturer_url=None,
            model_description=None,
            model_name="xorcast",
            model_number=None,
            model_url=None,
            serial_number=None,
            udn=f"uuid:{uuid.uuid5(uuid.NAMESPACE_URL, f'xorcast:{client.identity.name}')}",
            upc=None,
            presentation_url="/",
            url=_DESCRIPTION,
            icons=[],
            xml=Element("device"),
        )
        super().__init__(NopRequester(), base_url)


class DlnaRoutes:
    def __init__(self, client: Client, shelves: CurrentShelves) -> None:
        self._client = client
        self._shelves = shelves

    def routes(self) -> list[web.RouteDef]:
        routes = [web.get(_DESCRIPTION, self._description)]
        for kind in _SERVICES:
            urls = kind.SERVICE_DEFINITION
            routes += [
                web.get(urls.scpd_url, partial(to_xml, kind(NopRequester()))),
                web.post(urls.control_url, partial(self._control, kind)),
                *(
                    web.route(method, urls.event_sub_url, _subscribe)
                    for method in ("SUBSCRIBE", "UNSUBSCRIBE")
                ),
            ]
        return routes

    async def _description(self, request: web.Request) -> web.Response:
        root = UpnpXmlSerializer.to_xml(Device(self._client, public_root(request)))
        device = root[-1]
        # TVs pass over a server that has empty elements, or does not say that it is DLNA's.
        device[:] = [element for element in device if element.text or len(element)]
        SubElement(
            device, "dlna:X_DLNADOC", {"xmlns:dlna": "urn:schemas-dlna-org:device-1-0"}
        ).text = "DMS-1.50"
        body = tostring(root, "utf-8", xml_declaration=True)
        return web.Response(body=body, content_type="text/xml", charset="utf-8")

    async def _control(self, kind: type[UpnpServerService], request: web.Request) -> web.Response:
        request, service = await with_checked_xml(request), kind(NopRequester())
        if isinstance(service, ContentDirectory):
            shelves, channels = await self._shelves.get(), [*self._client.site.guide.channels]
            service.listing = Listing(shelves, channels, public_root(request))
            service.update_id = int(self._shelves.revision() or "0", 16)
        try:
            return await action_handler(service, request)
        except (ValueError, UpnpError) as error:
            raise web.HTTPBadRequest(text=f"the action's arguments are refused: {error}\n") from error


async def _subscribe(request: web.Request) -> web.Response:
    """Players expect to be let in, though no event follows."""
    return web.Response(
        headers={"SID": request.headers.get("SID") or f"uuid:{uuid.uuid4()}", "TIMEOUT": "Second-1800"}
    )
