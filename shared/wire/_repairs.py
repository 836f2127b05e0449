"""Repair packets: the XOR of datagrams that different sites have lost. README.md is their reference.

A site that has all of them but one gets that one, sealed as it was sent, so a wrong result fails its seal.
"""

import struct
from typing import NamedTuple

from ..media._symbols import xor
from ..runtime._errors import ProtocolError
from ._packets import DATAGRAM_OVERHEAD_BYTES, pack_body

MAX_REPAIR_TERMS = 16
# A client keeps what it heard for twice as long as the server counts on, within twice as many bytes.
KEPT_FOR_REPAIR_S = 5.0
KEPT_FOR_REPAIR_BYTES = 8 << 20

# To a client that knows no repair packets, this is a beacon.
_PREFIX = pack_body([], b"\1")
# How many packets back, the position in that packet, and the datagram's size.
_TERM = struct.Struct("!HBH")
MAX_REPAIR_DISTANCE = 0xFFFF
REPAIR_OVERHEAD_BYTES = DATAGRAM_OVERHEAD_BYTES + len(_PREFIX) + 1 + MAX_REPAIR_TERMS * _TERM.size
"""Datagrams that are this much below the limit are repaired by a single one."""


class Term(NamedTuple):
    """One of the datagrams in a repair packet."""

    packet: int
    position: int
    size: int


def pack_repair(number: int, datagrams: dict[tuple[int, int], bytes]) -> bytes:
    """The body of the packet with that number. The datagrams are by packet and position."""
    terms = (_TERM.pack(number - packet, at, len(data)) for (packet, at), data in datagrams.items())
    return b"".join([_PREFIX, len(datagrams).to_bytes(), *terms, xor(list(datagrams.values()))])


def is_repair(body: bytes) -> bool:
    return body.startswith(_PREFIX)


def unpack_repair(number: int, body: bytes) -> tuple[list[Term], bytes]:
    """Its terms, and their XOR. Raises ProtocolError."""
    terms_at = len(_PREFIX) + 1
    count = int.from_bytes(body[terms_at - 1 : terms_at])
    payload_at = terms_at + count * _TERM.size
    if not 0 < count <= MAX_REPAIR_TERMS or len(body) <= payload_at:
        raise ProtocolError("malformed repair")
    fields = _TERM.iter_unpack(body[terms_at:payload_at])
    return [Term(number - distance, position, size) for distance, position, size in fields], body[payload_at:]
