"""The encode stage: it XORs the symbols of a packet, and puts the table of who gets which before them."""

from collections.abc import Mapping

from ...shared import Part, Symbol, Video, pack_body, xor
from .._packets import EncodedPacket, PlannedPacket
from ..library._reader import Read


def encode(
    planned: PlannedPacket, reads: Mapping[Symbol, Read], numbers: Mapping[Video, int]
) -> EncodedPacket:
    parts: dict[Symbol, Part] = {}
    for request in planned.requests:
        if (symbol := request.symbol) not in parts:
            digest = reads[symbol].digest
            parts[symbol] = Part(numbers[symbol.video], symbol.number, digest, [], planned.is_fill)
        parts[symbol].clients.append(request.client)
    table = list(parts.values())
    return EncodedPacket(planned, pack_body(table, xor([reads[symbol].data for symbol in parts])), table)
