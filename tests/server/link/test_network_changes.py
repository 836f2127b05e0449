"""The sender and the doctor against a mock kernel, in virtual time. test_multicast.py has a real one."""

import errno
import socket
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from xorcast.client.link import _diagnosis, _udp_receiver
from xorcast.server._counters import ServerCounters
from xorcast.server.link import _interface_socket, _udp_sender
from xorcast.shared.runtime._addresses import Address
from xorcast.shared.wire._packets import Run

GROUP, SOURCE_SPECIFIC = Address("239.255.77.9", 8800), Address("232.77.0.1", 8800)


class Kernel:
    """One interface. A socket is tied to the index and the address that it was connected with."""

    def __init__(self):
        self.index, self.address, self.mtu, self.now_s = 2, "10.0.0.1", 1500, 0.0
        self.refuses_a_batch = False
        self.sends = []


class Socket:
    family = socket.AF_INET

    def __init__(self, kernel):
        self.kernel, self.options = kernel, []

    def connect(self, address):
        self.tied_to = self.kernel.index, self.kernel.address

    def getsockname(self):
        return self.tied_to[1], 0

    def getsockopt(self, level, option):
        return self.kernel.mtu

    def setsockopt(self, level, option, value):
        self.options.append((option, value))

    def sendmsg(self, buffers, cut_every):
        kernel = self.kernel
        if self.tied_to != (kernel.index, kernel.address):
            raise OSError(errno.ENETUNREACH, "")
        size = int.from_bytes(cut_every[0][2], "little") if cut_every else len(buffers[0])
        if cut_every and (size + 28 > kernel.mtu or kernel.refuses_a_batch):
            kernel.refuses_a_batch = False
            raise OSError(errno.EINVAL, "")
        kernel.sends.append((size, bool(cut_every)))

    def setblocking(self, flag): ...
    def bind(self, address): ...
    def close(self): ...


@pytest.fixture
def kernel(monkeypatch):
    kernel = Kernel()
    sockets = SimpleNamespace(**vars(socket) | {"socket": lambda *_: Socket(kernel)})
    monkeypatch.setattr(_interface_socket, "socket", sockets)
    monkeypatch.setattr(_udp_sender, "time", SimpleNamespace(monotonic=lambda: kernel.now_s))
    monkeypatch.setattr(_udp_sender, "interface_index", lambda name: kernel.index)
    return kernel


def send_for(seconds, sender, kernel):
    """A packet of three full datagrams every 0.1 s. Gives how many were refused."""
    refused_before = sender._counters.send_errors
    for _ in range(round(10 * seconds)):
        kernel.now_s += 0.1
        size = sender.mtu - sender.header_bytes
        sender.send([Run(bytes(3 * size), size)])
    return sender._counters.send_errors - refused_before


@pytest.mark.parametrize("change", [{"index": 3}, {"address": "10.0.0.99"}])
def test_sending_comes_back_within_a_second_of_a_new_interface_or_address(kernel, change):
    sender = _udp_sender.UdpSender(GROUP, "lan0", None, 1, ServerCounters())
    assert send_for(0.2, sender, kernel) == 0
    vars(kernel).update(change)
    assert send_for(1, sender, kernel) > 0
    assert send_for(30, sender, kernel) == 0


def test_clients_of_a_source_specific_group_are_told_of_a_new_address_once(kernel):
    sender, told = _udp_sender.UdpSender(SOURCE_SPECIFIC, "lan0", None, 1, ServerCounters()), []
    sender.on_new_source = lambda: told.append(sender._source(0))
    with sender.reaching("10.0.0.1", 1500) as source:
        assert source == "10.0.0.1"
        kernel.address = "10.0.0.99"
        send_for(30, sender, kernel)
    assert told == ["10.0.0.99"]


def test_a_source_specific_group_is_joined_for_its_source_alone(kernel):
    _udp_receiver._join(sock := Socket(kernel), SOURCE_SPECIFIC, 2, "10.0.0.1")
    joins = {it: value for it, value in sock.options if it in (46, socket.IP_ADD_MEMBERSHIP)}
    assert (list(joins), socket.inet_aton("10.0.0.1") in joins[46]) == ([46], True)


def test_a_smaller_mtu_is_read_within_two_seconds(kernel):
    sender = _udp_sender.UdpSender(GROUP, "lan0", None, 1, ServerCounters())
    kernel.mtu = 1300
    assert send_for(2, sender, kernel) == 0
    assert kernel.sends[-1] == (1300 - 28, True)


def test_batches_come_back_after_one_is_refused(kernel):
    sender = _udp_sender.UdpSender(GROUP, "lan0", None, 1, ServerCounters())
    kernel.refuses_a_batch = True
    assert send_for(11, sender, kernel) == 0
    assert (kernel.sends[0], kernel.sends[-1]) == ((1472, False), (1472, True))


async def test_an_interface_that_cannot_send_does_not_slow_the_other(monkeypatch, caplog):
    """Each interface is a real socket here, and nobody reads the second."""
    with ExitStack() as stack:
        pairs = [[*map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))] for _ in "ab"]

        def connect(sender, link, interface, ttl):
            sender._socket.close()
            sender._socket, sender._batching = pairs[interface - 1][0].dup(), False
            sender._socket.setblocking(False)
            sender._socket = SimpleNamespace(
                **{it: getattr(sender._socket, it) for it in ("sendmsg", "fileno", "close")},
                getsockname=lambda: ["10.0.0.1"],
            )

        monkeypatch.setattr(_interface_socket.InterfaceSocket, "_connect", connect)
        monkeypatch.setattr(_interface_socket, "path_mtu", lambda sock: 1500)
        monkeypatch.setattr(_udp_sender, "interface_of", lambda host: int(host[-1]))
        sender = stack.enter_context(closing(_udp_sender.UdpSender(GROUP, None, None, 1, ServerCounters())))
        for host in "10.0.0.1", "10.0.1.2":
            stack.enter_context(sender.reaching(host, 1500))
        for number in range(3000):
            assert sender.has_room
            sender.send([Run(data := number.to_bytes(1000), 1000)])
            assert pairs[0][1].recv(2000, socket.MSG_DONTWAIT) == data
        assert max(it.queued_bytes for it in sender._sockets.values()) <= 2 << 20
        assert caplog.text.count("cannot send on the link: no buffer space") == 1


@pytest.mark.parametrize(
    ("for_all", "own", "is_named"), [(0, 0, False), (0, 1, True), (1, 0, True), (2, 1, False), (1, 2, False)]
)
def test_rp_filter_is_named_only_where_it_is_strict(monkeypatch, for_all, own, is_named):
    monkeypatch.setattr(Path, "read_text", lambda path: str(for_all if path.parent.name == "all" else own))
    assert _diagnosis._with_strict_rp_filter(1) == (socket.if_indextoname(1) if is_named else None)
