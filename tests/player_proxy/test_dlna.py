"""Browsing by DLNA, with a library's own control point. Nothing here announces or searches."""

from xml.etree import ElementTree

import pytest
from async_upnp_client.aiohttp import AiohttpRequester
from async_upnp_client.client_factory import UpnpFactory
from async_upnp_client.exceptions import UpnpActionError
from yarl import URL

from support.dlna import DIRECTORY, browse
from support.media import random_file
from xorcast.lab.media._clips import make_noise
from xorcast.player_proxy.dlna import _announcer, _services
from xorcast.shared import UserError

ODD = '<b>&amp; "Fête"'


@pytest.fixture
async def site(live, tmp_path, monkeypatch):
    """On loopback, where it announces nothing."""
    monkeypatch.setattr(_announcer, "check_listen", lambda address: None)
    make_noise(tmp_path / "library" / f"{ODD}\a.avi", 3, 0)
    random_file(tmp_path / "library" / f"{ODD}\a.fr.srt", 9)
    for at in range(1, 13):
        random_file(tmp_path / f"library/Show/Part {at}.mkv", 100, at)
    proxy = await live.client((await live.server(tmp_path / "library")).url, dlna=True, name=ODD)
    device = await UpnpFactory(AiohttpRequester()).async_create_device(f"{proxy.url}/dlna/device.xml")
    return proxy, device


async def test_a_title_has_its_name_duration_poster_subtitles_and_seeking(live, site, tmp_path):
    _, device = site
    (folder, title), _ = await browse(device, "0")
    assert (device.friendly_name, title.findtext("{*}title")) == (f"xorcast ({ODD})", f"{ODD}?")
    assert (folder.findtext("{*}title"), folder.get("childCount")) == ("Show", "12")
    video, subtitles = title.findall("{*}res")
    assert video.get("duration").startswith("0:00:02.9")
    assert ("DLNA.ORG_OP=01" in video.get("protocolInfo"), title.findtext("{*}CaptionInfoEx")) == (
        True,
        subtitles.text,
    )
    headers = {"Range": "bytes=1000-", "getcontentFeatures.dlna.org": "1"}
    response = await live.http.get(URL(video.text, encoded=True), headers=headers)
    assert await response.read() == (tmp_path / "library" / f"{ODD}\a.avi").read_bytes()[1000:]
    assert video.get("protocolInfo").endswith(response.headers["contentFeatures.dlna.org"])
    assert (await live.http.get(URL(subtitles.text, encoded=True))).content_length == 9
    assert (
        await live.http.get(URL(title.findtext("{*}albumArtURI"), encoded=True))
    ).content_type == "image/jpeg"
    (same,), _ = await browse(device, title.get("id"), flag="BrowseMetadata")
    assert ElementTree.tostring(same) == ElementTree.tostring(title)


async def test_a_folder_comes_in_pages(site, monkeypatch):
    monkeypatch.setattr(_services, "_PAGE_ENTRIES", 5)
    _, device = site
    folder_id = (await browse(device, "0"))[0][0].get("id")
    pages = [await browse(device, folder_id, *span) for span in ((0, 0), (5, 2), (7, 99), (12, 5))]
    assert [(len(entries), total) for entries, total in pages] == [(5, 12), (2, 12), (5, 12), (0, 12)]
    names = [entry.findtext("{*}title") for entries, _ in pages for entry in entries]
    assert names == [f"Part {at}" for at in range(1, 13)]
    with pytest.raises(UpnpActionError) as raised:
        await browse(device, "nothing")
    assert raised.value.error_code == 701


async def test_every_other_action_answers_and_none_writes(site):
    _, device = site
    for action in (action for service in device.all_services for action in service.actions.values()):
        if action.name != "Browse":
            assert action.name.startswith("Get")
            answer = await action.async_call(**{argument.name: 0 for argument in action.in_arguments()})
            assert [*answer] == [argument.name for argument in action.out_arguments()]


def envelope(inside):
    return f'<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><u>{inside}</u></s:Body></s:Envelope>'


ALL_BUT_INDEX = "<ObjectID>0</ObjectID><BrowseFlag>BrowseMetadata</BrowseFlag><Filter/><SortCriteria/>"


async def test_odd_requests_are_refused(live, site):
    for action, body, status in [
        ("DestroyObject", envelope("<ObjectID>0</ObjectID>"), 400),
        ("Browse", "", 400),
        ("Browse", envelope(""), 400),
        ("Browse", envelope("<StartingIndex>x</StartingIndex>"), 400),
        (
            "Browse",
            envelope(f"{ALL_BUT_INDEX}<StartingIndex>-1</StartingIndex><RequestedCount>1</RequestedCount>"),
            400,
        ),
        ("Browse", envelope("<a>" * 999 + "</a>" * 999), 400),
        ("Browse", envelope(" " * 100_000), 413),
    ]:
        url, headers = (
            f"{site[0].url}/dlna/ContentDirectory/control",
            {"SOAPAction": f'"{DIRECTORY}#{action}"'},
        )
        assert (await live.http.post(url, data=body, headers=headers)).status == status, body[:200]


async def test_it_needs_an_address_that_tvs_can_reach_and_is_off_by_default(live, tmp_path):
    random_file(tmp_path / "library/a.mp4", 9)
    server = await live.server(tmp_path / "library")
    with pytest.raises(UserError, match="--dlna needs an IPv4 address that TVs can reach"):
        await live.client(server.url, dlna=True)
    assert (await live.http.get(f"{(await live.client(server.url)).url}/dlna/device.xml")).status == 404
