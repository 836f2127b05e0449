"""One client's queue of unicast."""

import math

from xorcast.server.sites._outbox import Outbox
from xorcast.shared.wire._messages import Body, Filled, Unavailable, unpack_from_server


def test_messages_go_first_then_packets_by_deadline_and_the_fill_last_in_its_order():
    outbox, fill = Outbox(), [Body(b"fill"), Filled(0, 0), Body(b"more")]
    for message in fill:
        outbox.send(message, math.inf)
    outbox.send(Body(b"later"), 2)
    outbox.send(Body(b"soon"), 1)
    outbox.send(Unavailable(0, "gone"))
    taken = []
    while outbox.next_s() <= 0:
        taken.append(unpack_from_server(outbox.pop(0)))
    assert taken == [Unavailable(0, "gone"), Body(b"soon"), Body(b"later"), *fill]


def test_it_overflows_at_its_limit():
    outbox = Outbox()
    assert [outbox.send(Body(bytes(17 << 20))) > 0 for _ in range(3)] == [True, True, False]
    assert outbox.has_overflowed
