"""Who may join, under which key, name and slot.

A site whose key is removed is cut off, and the link gets a new seal. sites.json and slots.json are read and
written in threads, so that a slow disk holds up no site.
"""

import asyncio
import logging
import secrets
from collections.abc import Collection
from contextlib import suppress

from msgspec.structs import replace

from ...shared import SALT_BYTES, Hello, Rekey, Seal, UserError, Warner, Welcome, now
from ..pipeline._pipeline import Pipeline
from ..policies._slot_assignment import Assignment
from ..sites._holdings import Holdings
from ..sites._site import Site
from ._site_keys import SiteKeys, hash_key

log = logging.getLogger(__name__)

# A new key is looked for when it is shown, so only a removal is urgent.
_LOOK_EVERY_S, _LOOK_WITHOUT_KEYS_S = 0.5, 5.0
# A client that has crashed or lost its link does not answer a ping. Well within a greeting's 10 s.
_ANSWERS_WITHIN_S = 4.0


def new_seal(token: str | None) -> Seal:
    return Seal(token, secrets.token_bytes(SALT_BYTES))


class Roster:
    """Keep `run` going as a task."""

    def __init__(
        self, token: str | None, site_keys: SiteKeys, seal: Seal, assignment: Assignment, pipeline: Pipeline
    ) -> None:
        self.token = token
        self._site_keys = site_keys
        self._seal = seal
        self._assignment = assignment
        self._pipeline = pipeline
        self._sites = pipeline.sites
        self._names: dict[str, str] = {}
        """By the hash of each site's key."""
        self._version: object = None
        self._has_read = False
        self._following = asyncio.Lock()
        self._warn = Warner(every_s=600)

    async def is_known(self, key: str) -> bool:
        await self.follow_keys()
        return hash_key(key) in self._names

    def site_names(self) -> Collection[str]:
        """Of the sites that have keys."""
        return self._names.values()

    def with_keys(self, welcome: Welcome, key: str | None) -> Welcome:
        """It holds only until the next `await`. Raises ConnectionError if the site has just been removed."""
        if key and hash_key(key) not in self._names:
            raise ConnectionResetError
        return replace(
            welcome,
            salt=self._seal.salt,
            next_packet=self._pipeline.link.next_packet,
            link_key=self._seal.wrapped_for(key),
            has_token=welcome.has_token or bool(key),
        )

    async def is_name_taken(self, name: str) -> bool:
        """One under that name that does not answer is this client's earlier connection, and is ended."""
        while namesakes := [
            site for site in self._sites.values() if site.name == name and not site.outbox.is_hung_up
        ]:
            with suppress(ConnectionError, TimeoutError):
                await asyncio.wait_for(namesakes[0].ping(0), _ANSWERS_WITHIN_S)
                if not namesakes[0].outbox.is_hung_up:
                    return True
            namesakes[0].outbox.hang_up()
        return False

    def new_site(self, hello: Hello, key: str | None) -> Site:
        """It must join before the next `await`. Raises BusyError."""
        number = self._pipeline.scheduler.free_number()
        connected = (site for site in self._sites.values() if site.name != hello.name)
        others = {site.name: site.holdings.placement_id for site in connected}
        holdings = Holdings(self._assignment.assign(hello, others))
        for site in self._sites.values():
            if self._assignment.has_moved(site.name, site.holdings.placement_id):
                site.outbox.hang_up()
        label = self._names[hash_key(key)] if key else hello.label
        return Site(
            number, hello.name, holdings, label, key, hello.fraction, hello.cache_limit_bytes, hello.version
        )

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S if self._names else _LOOK_WITHOUT_KEYS_S)
            await self.follow_keys()

    async def follow_keys(self) -> None:
        async with self._following:
            if (names := await asyncio.to_thread(self._read_names)) is not None:
                before, self._names = self._names, names
                for key in names.keys() - before.keys() if self._has_read else ():
                    log.info("the site %r has been given a key", names[key])
                for key in (removed := before.keys() - names.keys()):
                    log.info("the key of the site %r has been removed", before[key])
                if removed:
                    self._reseal()
            self._has_read = True

    def _read_names(self) -> dict[str, str] | None:
        """None if the file has not changed, or cannot be read."""
        if (version := self._site_keys.version()) == self._version:
            return None
        try:
            names = {site.key_sha256: name for name, site in self._site_keys.read().items()}
        except UserError as error:
            self._warn(f"{error}. Sites' keys stay as they were")
            return None
        self._version = version
        return names

    def _reseal(self) -> None:
        link, seal = self._pipeline.link, new_seal(self.token)
        self._seal = seal
        link.reseal(seal, now())
        for site in self._sites.values():
            if site.key and hash_key(site.key) not in self._names:
                site.outbox.hang_up()
            else:
                site.outbox.send(Rekey(seal.salt, link.next_packet, seal.wrapped_for(site.key)))
