"""Messages, packets and datagrams, and their repair."""

import random
import tracemalloc
from contextlib import suppress

import msgpack
import pytest
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given, strategies as st

from xorcast.client._counters import ClientCounters
from xorcast.client.link._reassembler import Reassembler
from xorcast.server._pacer import Pacer
from xorcast.shared import AT_ONCE, StreamChange, StreamClass, Stretch
from xorcast.shared.media._time_index import TimeIndex
from xorcast.shared.placement._design import Design, Pattern
from xorcast.shared.placement._plan import Plan, Span
from xorcast.shared.runtime._errors import ProtocolError
from xorcast.shared.wire import _messages as m
from xorcast.shared.wire._packets import Part, Run, Seal, pack_body, unpack_body

SALT = bytes(range(32))
SEAL = Seal("secret", SALT)
FROM_CLIENT = [
    m.Hello(m.PROTOCOL_VERSION, "site-1", 2**64 - 1),
    m.Requests([3], [StreamChange(1, [(1, 3, b"\1")], [Stretch(1, 2, b"\5")], AT_ONCE)], nack=[(9, [0, 6])]),
    m.Holds(1, [Span(0, 9, 0.5)], [(0, b"\x10")]),
    m.AskIndex(3),
    m.Probe(),
]
FROM_SERVER = [
    m.Welcome(m.PROTOCOL_VERSION, SALT, 0, "tcp", 10_000, 30_000, Design(Pattern.PARITY, 8, groups=4), 7),
    m.Catalog([m.Listing(0, bytes(16), 5, None, ["é/a.mp4"])], Plan(1, 0.5, {bytes(16): [Span(0, 1, 1.0)]})),
    m.Index(0, TimeIndex([0, 9], [0, 200], [0])),
    m.Unavailable(0, "gone"),
    m.Body(b"\0\1"),
    m.Filled(1, 2),
    m.Refused("no"),
]
PARTS = [Part(1, 2, bytes(16), [0]), Part(300, 70_000, b"\1" * 16, [1, 99])]


def test_messages_survive_the_trip():
    assert [m.unpack_from_client(m.pack(message)) for message in FROM_CLIENT] == FROM_CLIENT
    assert [m.unpack_from_server(m.pack(message)) for message in FROM_SERVER] == FROM_SERVER


def test_the_bytes_are_as_documented():
    requests = m.Requests(streams=[StreamChange(add=[Stretch(1, 2, b"\5")], kind=StreamClass.FILL)])
    fill = {"add": [[1, 2, b"\5", [[0, 0]]]], "kind": 2}
    assert msgpack.unpackb(m.pack(requests)) == {"type": "requests", "streams": [fill]}
    body = pack_body(PARTS[:1], b"xy")
    assert body.hex() == "0019" + "91950102c410" + "00" * 16 + "9100c2" + "7879"
    (datagram,) = SEAL.cut(5, body, 1500).datagrams
    key = blake3(SALT + b"secret", derive_key_context="xorcast 1 link key").digest()
    assert datagram[:13].hex() == "01" + "00010203" + "000000000005" + "0001"
    assert AESGCM(key).decrypt(datagram[1:13], datagram[13:], b"\1") == body
    assert body not in datagram


def test_another_version_is_noticed_before_its_fields():
    with pytest.raises(m.VersionMismatchError):
        m.unpack_from_client(msgpack.packb({"type": "hi", "protocol": 99}))


def parse_every_way(data):
    for parse in m.unpack_from_client, m.unpack_from_server, unpack_body, SEAL.open:
        with suppress(ProtocolError):
            assert parse(data) is not None


@given(st.data())
def test_parsers_reject_mutated_input_with_one_kind_of_error(data):
    samples = [
        *map(m.pack, FROM_CLIENT + FROM_SERVER),
        pack_body(PARTS, b"xy"),
        *SEAL.cut(1, b"x", 99).datagrams,
    ]
    for sample in map(bytearray, samples):
        at = data.draw(st.integers(0, len(sample) - 1))
        sample[at : at + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=4))
        parse_every_way(bytes(sample))


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
values = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)


@given(st.binary(), values)
def test_parsers_reject_arbitrary_input_likewise(noise, value):
    parse_every_way(noise)
    for message in FROM_CLIENT + FROM_SERVER:
        fields = msgpack.unpackb(m.pack(message))
        for name in fields:
            parse_every_way(msgpack.packb(fields | {name: value}))


@pytest.mark.parametrize("head", [b"\xdd", b"\xdf", b"\xc6", b"\xdb", b"\xc9"])
@pytest.mark.parametrize("length", [2**32 - 1, 60_000])
def test_a_claimed_length_or_deep_nesting_allocates_little(head, length):
    bombs = head + length.to_bytes(4, "big"), (head + length.to_bytes(4, "big")) * 12_000, b"\x91" * 60_000
    tracemalloc.start()
    for bomb in bombs:
        for data in bomb, len(bomb).to_bytes(2, "big") + bomb + b"x":
            for parse in m.unpack_from_client, m.unpack_from_server, unpack_body:
                with pytest.raises(ProtocolError):
                    parse(data)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 5_000_000


@given(st.integers(1, 65_536), st.integers(528, 9000), st.integers())
def test_datagrams_fit_the_mtu_and_rejoin_in_any_order(size, most_bytes, seed):
    rng = random.Random(seed)
    payload = rng.randbytes(size)
    datagrams = SEAL.cut(2, pack_body(PARTS, payload), most_bytes).datagrams
    assert max(map(len, datagrams)) <= most_bytes
    arrivals, reassembler = rng.sample(datagrams * 2, 2 * len(datagrams)), Reassembler(2, ClientCounters())
    bodies = [body for it in arrivals if (body := reassembler.add(SEAL.open(it), 0))]
    assert list(map(unpack_body, bodies)) == [(PARTS, payload)]


@given(st.integers(1, 20_000), st.integers(528, 9000))
def test_a_whole_packet_is_opened_at_once_or_passed_over(size, most_bytes):
    body = random.Random(size).randbytes(size)
    run = SEAL.cut(7, body, most_bytes)
    assert SEAL.open_run(7, run, bool) == body
    assert SEAL.open_run(7, run, lambda start: not body.startswith(start)) == b""


def test_a_run_that_is_not_just_the_expected_packet_is_left_to_the_slow_way():
    body = random.Random(0).randbytes(4 * 1471)
    a, b, c, d = SEAL.cut(7, body, 1500).datagrams
    later, stranger = SEAL.cut(8, body, 1500).datagrams, Seal("guess", SALT).cut(7, body, 1500).datagrams
    changed = c[:99] + bytes([c[99] ^ 1]) + c[100:]
    assert SEAL.open_run(7, Run(a + b + c + d, 1500), bool) == body
    for datagrams in (
        [],
        [a, b, c],
        [b, c, d],
        [a, c, b, d],
        [a, b, b, d],
        [a, b, changed, d],
        [a, later[1], c, d],
        [a, b, c, d, *later],
        later,
        stranger,
        [b"x"],
    ):
        assert SEAL.open_run(7, Run(b"".join(datagrams), 1500), bool) is None
    assert SEAL.open_run(7, Run(bytes(300), 1), bool) is None


def packet(number):
    return list(map(SEAL.open, SEAL.cut(number, bytes(4000), 1500).datagrams))


def test_lost_datagrams_and_lost_packets_are_asked_for_a_few_times():
    reassembler = Reassembler(10, ClientCounters())
    for datagram in [*packet(10)[::2], *packet(12)]:
        reassembler.add(datagram, 0)
    assert reassembler.poll(0.001) == []
    rounds = [reassembler.poll(now_s) for now_s in (1, 2, 7, 13, 20)]
    assert rounds == [lost := [(10, [1]), (11, [])], [], lost, [], []]
    assert reassembler.lost == 4


def test_a_long_gap_is_bounded_and_what_came_before_the_connection_is_a_replay():
    reassembler = Reassembler(10, ClientCounters())
    assert [reassembler.add(datagram, 0) for datagram in packet(9)] == [None] * 3
    assert [reassembler.add(datagram, 0) for datagram in packet(2**47)] == [None, None, bytes(4000)]
    assert len(reassembler.poll(1)) < 2100


def test_an_idle_link_saves_up_only_a_little():
    pacer = Pacer(8000)
    pacer.charge(1000, now_s=100)
    pacer.charge(500, now_s=100)
    assert pacer.free_at_s == pytest.approx(101.5, abs=0.01)
