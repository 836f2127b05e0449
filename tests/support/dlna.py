"""Browses a DLNA server, as async-upnp-client has read its description."""

from xml.etree import ElementTree

DIRECTORY = "urn:schemas-upnp-org:service:ContentDirectory:1"


async def browse(device, object_id, start=0, count=0, flag="BrowseDirectChildren"):
    arguments = {"Filter": "*", "StartingIndex": start, "RequestedCount": count, "SortCriteria": ""}
    found = (
        await device.service(DIRECTORY)
        .action("Browse")
        .async_call(ObjectID=object_id, BrowseFlag=flag, **arguments)
    )
    entries = [*ElementTree.fromstring(found["Result"])]
    assert len(entries) == found["NumberReturned"]
    return entries, found["TotalMatches"]
