"""Coded packets, and the datagrams that carry them. README.md is their reference."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated

import msgspec
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Meta, Struct

from ..media._symbols import DIGEST_BYTES, xor
from ..runtime._bounds import Count
from ..runtime._errors import ProtocolError
from ._messages import PROTOCOL_VERSION, Welcome

_TABLE_AT = 2
# Version, stream id, and a word of the packet's number (48 bits), the position (8) and the total (8).
_HEADER = struct.Struct("!BIQ")
_HEADER_BYTES = _HEADER.size
_MAX_DATAGRAMS = 255
_VERSION = PROTOCOL_VERSION.to_bytes()
_NONCE_BYTES = _HEADER_BYTES - len(_VERSION)
_GCM_TAG_BYTES = 16
DATAGRAM_OVERHEAD_BYTES = _HEADER_BYTES + _GCM_TAG_BYTES
PACKET_PREFIX_BYTES = _HEADER_BYTES - 2
"""The datagrams of one packet start with the same bytes, up to their position."""


class ForeignDatagramError(ProtocolError):
    """The datagram is from another server or program."""


class ForgedDatagramError(ProtocolError):
    """It bears this server's stream id, but not its seal."""


class Part(Struct, frozen=True, array_like=True, gc=False):
    """One of the symbols that were XORed into a packet, and the clients that asked for it."""

    video: Count
    number: Count
    digest: Annotated[bytes, Meta(min_length=DIGEST_BYTES, max_length=DIGEST_BYTES)]
    clients: list[Count]
    is_fill: bool = False


class Datagram(Struct, frozen=True, gc=False):
    """One slice of a packet, opened: the one at `position` of `total`."""

    packet: int
    position: int
    total: int
    data: bytes


class Run(Struct, frozen=True, gc=False):
    """Datagrams end to end, as the kernel takes them in one send, and hands them over where it can."""

    data: bytes
    size: int
    """The size of each datagram but the last, which may be shorter."""

    @property
    def count(self) -> int:
        return -(-len(self.data) // self.size)

    @property
    def datagrams(self) -> list[bytes]:
        return [self.data[start : start + self.size] for start in range(0, len(self.data) or 1, self.size)]

    def datagram(self, position: int) -> bytes:
        return self.data[position * self.size : (position + 1) * self.size]


def pack_body(parts: list[Part], payload: bytes) -> bytes:
    table = msgspec.msgpack.encode(parts)
    return len(table).to_bytes(_TABLE_AT) + table + payload


_TABLE = msgspec.msgpack.Decoder(list[Part])


def unpack_table(start: bytes) -> tuple[list[Part], int] | None:
    """A packet's table and where its payload begins, or None if `start` does not reach that far."""
    payload_at = _TABLE_AT + int.from_bytes(start[:_TABLE_AT])
    if payload_at >= len(start):
        return None
    try:
        return _TABLE.decode(start[_TABLE_AT:payload_at]), payload_at
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"malformed table ({error})") from error


def unpack_body(body: bytes) -> tuple[list[Part], bytes]:
    """A packet's table and its payload. Raises ProtocolError."""
    if (table := unpack_table(body)) is None:
        raise ProtocolError("packet without a payload")
    return table[0], body[table[1] :]


def datagram_count(body_bytes: int, datagram_bytes: int) -> int:
    return -(-body_bytes // (datagram_bytes - DATAGRAM_OVERHEAD_BYTES))


class Seal:
    """Encrypts and authenticates the datagrams of one server: it calls `cut`, and a client `open`.

    The salt is new at each start of the server and each removal of a site. Under one salt no two slices have
    the same header, so the header can serve as the nonce. A repair repeats a datagram byte for byte.
    """

    def __init__(self, token: str | None, salt: bytes, wrapped_key: bytes | None = None) -> None:
        """With a `wrapped_key`, the token is the key of the site that it was wrapped for."""
        self.salt = salt
        self._key = _derive("link key", token, salt)
        if wrapped_key:
            self._key = xor([wrapped_key, _derive("site key", token, salt)])
        self._cipher = AESGCM(self._key)
        self._stream = int.from_bytes(salt[:4], "big")

    @classmethod
    def of(cls, welcome: Welcome, token: str | None) -> "Seal":
        """The seal of the server that sent `welcome`. One without a token ignores the client's."""
        return cls(token if welcome.has_token else None, welcome.salt, welcome.link_key)

    def wrapped_for(self, site_key: str | None) -> bytes | None:
        """The link's key, which a site cannot derive, in a form that only that site can read."""
        return xor([self._key, _derive("site key", site_key, self.salt)]) if site_key else None

    def cut(self, packet: int, body: bytes, datagram_bytes: int) -> Run:
        """A packet's body as sealed datagrams of at most `datagram_bytes`."""
        room, total = datagram_bytes - DATAGRAM_OVERHEAD_BYTES, datagram_count(len(body), datagram_bytes)
        encrypt, prefix = self._cipher.encrypt, self._nonce_prefix(packet)
        pieces: list[bytes] = []
        for cut, ending in _slices(total, 0, room):
            nonce = prefix + ending
            pieces += _VERSION, nonce, encrypt(nonce, body[cut], _VERSION)
        return Run(b"".join(pieces), datagram_bytes)

    def open(self, data: bytes) -> Datagram:
        """Raises ForeignDatagramError or ForgedDatagramError."""
        if len(data) <= DATAGRAM_OVERHEAD_BYTES:
            raise ForeignDatagramError
        version, stream, place = _HEADER.unpack_from(data)
        position, total = place >> 8 & 0xFF, place & 0xFF
        if version != PROTOCOL_VERSION or stream != self._stream:
            raise ForeignDatagramError
        try:
            plain = self._cipher.decrypt(data[1:_HEADER_BYTES], data[_HEADER_BYTES:], data[:1])
        except InvalidTag:
            raise ForgedDatagramError from None
        if position >= total:
            raise ForgedDatagramError
        return Datagram(place >> 16, position, total, plain)

    def open_run(self, packet: int, run: Run, is_of_use: Callable[[bytes], bool]) -> bytes | None:
        """That packet's body, if the run is just that. Empty if its first slice is of no use.

        Each slice is opened with the nonce of its place, so one that is out of place fails.
        """
        data, size, decrypt, prefix = run.data, run.size, self._cipher.decrypt, self._nonce_prefix(packet)
        if not 0 < (total := -(-len(data) // size)) <= _MAX_DATAGRAMS:
            return None
        slices = _slices(total, _HEADER_BYTES, size)
        if not data.startswith(_VERSION + prefix + slices[-1][1], (total - 1) * size):
            return None
        try:
            first = decrypt(prefix + slices[0][1], data[_HEADER_BYTES:size], _VERSION)
            if not is_of_use(first):
                return b""
            rest = [decrypt(prefix + ending, data[cut], _VERSION) for cut, ending in slices[1:]]
            return b"".join([first, *rest])
        except InvalidTag:
            return None

    def _nonce_prefix(self, packet: int) -> bytes:
        """What the nonces of a packet's datagrams share: the stream id and the packet's number."""
        return (self._stream << 48 | packet).to_bytes(_NONCE_BYTES - 2)


def _derive(purpose: str, secret: str | None, salt: bytes) -> bytes:
    return blake3(salt + (secret or "").encode(), derive_key_context=f"xorcast 1 {purpose}").digest()


@lru_cache(maxsize=64)
def _slices(total: int, skipped: int, size: int) -> list[tuple[slice, bytes]]:
    """Where each of so many pieces lies, less its first bytes, and how its nonce ends."""
    return [(slice(at * size + skipped, (at + 1) * size), bytes([at, total])) for at in range(total)]
