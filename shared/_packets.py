"""Coded packets, and the datagrams that carry them. docs/protocol.md is their reference."""

import struct
from collections.abc import Sequence
from typing import Annotated

import msgspec
from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Meta, Struct

from ._errors import ProtocolError
from ._messages import PROTOCOL_VERSION
from ._plan import Count
from ._symbols import DIGEST_BYTES

_TABLE_SIZE = struct.Struct("!H")
_HEADER = struct.Struct("!BIQ")
_NEXT_POSITION = 1 << 8
DATAGRAM_OVERHEAD_BYTES = _HEADER.size + 16  # with AES-GCM's tag


class ForeignDatagramError(ProtocolError):
    """Of another server or program."""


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
    packet: int
    position: int
    total: int
    data: bytes


def pack_body(parts: list[Part], payload: bytes) -> bytes:
    table = msgspec.msgpack.encode(parts)
    return _TABLE_SIZE.pack(len(table)) + table + payload


_TABLE = msgspec.msgpack.Decoder(list[Part])


def unpack_table(start: bytes) -> tuple[list[Part], int] | None:
    """From the start of a packet. Also says where the payload begins; None if that is not here yet."""
    payload_at = _TABLE_SIZE.size + int.from_bytes(start[: _TABLE_SIZE.size], "big")
    if payload_at >= len(start):
        return None
    try:
        return _TABLE.decode(start[_TABLE_SIZE.size : payload_at]), payload_at
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ProtocolError(f"malformed table ({error})") from error


def unpack_body(body: bytes) -> tuple[list[Part], bytes]:
    if (table := unpack_table(body)) is None:
        raise ProtocolError("packet without a payload")
    return table[0], body[table[1] :]


def datagram_count(body_bytes: int, datagram_bytes: int) -> int:
    return -(-body_bytes // (datagram_bytes - DATAGRAM_OVERHEAD_BYTES))


class Seal:
    """Encrypts and authenticates the datagrams of one run of a server.

    The salt is new for each run, and within a run no two slices have the same header, so the header
    can serve as the nonce. A repair repeats a datagram byte for byte.
    """

    def __init__(self, token: str | None, salt: bytes) -> None:
        key = blake3(salt + (token or "").encode(), derive_key_context="xorcast 1 link key").digest()
        self._cipher = AESGCM(key)
        self._stream = int.from_bytes(salt[:4], "big")

    def to_datagrams(self, packet: int, body: bytes, datagram_bytes: int) -> list[bytes]:
        """Slices of one size but for the last, which is what the kernel's batched send needs."""
        room, total = datagram_bytes - DATAGRAM_OVERHEAD_BYTES, datagram_count(len(body), datagram_bytes)
        encrypt, pack, place, datagrams = self._cipher.encrypt, _HEADER.pack, packet << 16 | total, []
        for start in range(0, len(body), room):
            header = pack(PROTOCOL_VERSION, self._stream, place)
            datagrams.append(header + encrypt(header[1:], body[start : start + room], header[:1]))
            place += _NEXT_POSITION
        return datagrams

    def open(self, data: bytes) -> Datagram:
        if len(data) <= DATAGRAM_OVERHEAD_BYTES:
            raise ForeignDatagramError
        version, stream, place = _HEADER.unpack_from(data)
        position, total = place >> 8 & 0xFF, place & 0xFF
        if version != PROTOCOL_VERSION or stream != self._stream:
            raise ForeignDatagramError
        try:
            plain = self._cipher.decrypt(data[1 : _HEADER.size], data[_HEADER.size :], data[:1])
        except InvalidTag:
            raise ForgedDatagramError from None
        if position >= total:
            raise ForgedDatagramError
        return Datagram(place >> 16, position, total, plain)

    def open_rest(self, first: Datagram, rest: Sequence[bytes]) -> bytes | None:
        """The whole packet, if `rest` is just what follows its first datagram."""
        pieces, decrypt, place = [first.data], self._cipher.decrypt, first.packet << 16 | first.total
        try:
            for data in rest:
                header = _HEADER.pack(PROTOCOL_VERSION, self._stream, place := place + _NEXT_POSITION)
                if not data.startswith(header):
                    return None
                pieces.append(decrypt(header[1:], data[_HEADER.size :], header[:1]))
        except InvalidTag:
            return None
        return b"".join(pieces)

    def ends(self, first: Datagram, data: bytes) -> bool:
        """Whether `data` claims to be the last datagram of that packet."""
        place = first.packet << 16 | first.total - 1 << 8 | first.total
        return data.startswith(_HEADER.pack(PROTOCOL_VERSION, self._stream, place))
