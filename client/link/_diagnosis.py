"""Tests the way to a server as a client would use it, and says what to change."""

import asyncio
import socket
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import aiohttp

from ...shared import (
    EXTENSION,
    PROTOCOL_VERSION,
    TCP_LINK,
    Hello,
    Padding,
    Probe,
    ProtocolError,
    Run,
    Seal,
    UserError,
    interface_index,
    now,
    parse_udp_link,
    reason,
)
from ._control import ControlLink, dial, explain_outage, open_session, parse_server_url
from ._udp_receiver import BUFFER_BYTES, receiving

# A few hundred datagrams in a few seconds: enough to tell a loss of some percent, and well below MAX_PROBES.
_PROBES = 60
_PROBE_EVERY_S = 0.04
# For the last probes to arrive.
_LINGER_S = 0.7
# Sent back to back, these come out of the bottleneck at its rate. They are about 280 kB.
_TRAIN_PROBES = 48
# A train that passes in less time is only known to be faster than that.
_SHORTEST_TRAIN_S = 0.03
_LONGEST_TRAIN_S = 5.0
_MUCH_FASTER = 2
_BAD_LOSS = 0.05
_SMALL_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True)
class Finding:
    """One line of `xorcast doctor`: what was checked, what was found, and what to do about it."""

    check: str
    found: str
    remedy: str | None = None
    """None if all is well."""
    is_fatal: bool = True


class _Tally:
    """Which datagrams of each packet have arrived."""

    def __init__(self, seal: Seal) -> None:
        self.positions: dict[int, set[int]] = {}
        self.totals: dict[int, int] = {}
        self.largest_bytes = self.heard_bytes = 0
        self.progress: list[tuple[float, int]] = []
        """The time of each read that had probes in it, and the bytes up to its end."""
        self._seal = seal

    def add(self, runs: list[Run]) -> None:
        heard_bytes = self.heard_bytes
        for data in chain.from_iterable(run.datagrams for run in runs):
            with suppress(ProtocolError):
                datagram = self._seal.open(data)
                self.positions.setdefault(datagram.packet, set()).add(datagram.position)
                self.totals[datagram.packet] = datagram.total
                self.largest_bytes = max(self.largest_bytes, len(data))
                self.heard_bytes += len(data) * (datagram.total > 1)
        if self.heard_bytes > heard_bytes:
            self.progress.append((now(), self.heard_bytes))

    @property
    def lacks_all_full_datagrams(self) -> bool:
        long = [packet for packet, total in self.totals.items() if total > 1]
        return bool(long) and all(self.positions[packet] == {self.totals[packet] - 1} for packet in long)

    def counts(self, first_packet: int) -> tuple[int, int]:
        """Datagrams heard, and sent. A packet that was lost whole is taken to be of the usual length."""
        usual = round(sum(self.totals.values()) / len(self.totals))
        unseen = max(max(self.totals) + 1 - first_packet, _PROBES) - len(self.totals)
        return sum(map(len, self.positions.values())), sum(self.totals.values()) + max(0, unseen) * usual


async def diagnose(
    server_url: str, interface: str | None, token: str | None, authority: Path | None
) -> list[Finding]:
    """Check the control link and then the shared link. A fault of either is a finding, and is not raised."""
    url, index = parse_server_url(server_url), interface_index(interface)
    async with open_session(token, authority) as http:
        try:
            hello = Hello(PROTOCOL_VERSION, "doctor", 0, is_probe=True, extension=EXTENSION)
            async with dial(http, url, hello) as control:
                privacy = "with TLS" if url.scheme == "https" else "without TLS"
                round_trip = f"a round trip takes {control.round_trip.time_s * 1000:.0f} ms"
                found = Finding("control", f"{url} answers, {privacy}; {round_trip}")
                return [found, *await _diagnose_link(control, index or control.interface, token)]
        except UserError as error:
            problem = str(error)
        except (aiohttp.ClientError, OSError) as error:
            problem = explain_outage(url, error)
    cause, _, remedy = problem.rpartition("; ")
    return [Finding("control", cause or problem, remedy)]


async def _diagnose_link(control: ControlLink, interface: int, token: str | None) -> list[Finding]:
    name = control.welcome.link
    if name == TCP_LINK:
        remedy = "if the network has multicast or broadcast, drop the server's --link tcp"
        return [Finding("multicast", "the server sends each client its own copy", remedy, is_fatal=False)]
    link, tally = parse_udp_link(name), _Tally(Seal.of(control.welcome, token))
    where = f"{name} on {socket.if_indextoname(interface) if interface else 'the default interface'}"
    with ExitStack() as stack:
        try:
            sock = stack.enter_context(receiving(link, interface, tally.add, control.welcome.source))
        except OSError as error:
            return [Finding("multicast", f"cannot listen to {where}: {reason(error)}", "check --interface")]
        buffers = _judge_buffer(sock)
        for _ in range(_PROBES):
            await asyncio.sleep(_PROBE_EVERY_S)
            await control.send(Probe())
        await asyncio.sleep(_LINGER_S + control.round_trip.time_s)
        loss = [_judge_loss(*tally.counts(min(tally.totals)))] if tally.totals else []
        rate = await _measure_rate(control, tally) if tally.totals else []
    if not tally.totals:
        remedy = (
            f"let UDP port {link.port} through the firewall, and check --interface at both ends; "
            "across routers, they must forward the group and the server needs a higher --ttl"
        )
        if interface != control.interface and (device := _with_strict_rp_filter(interface)):
            remedy = (
                f"rp_filter drops what comes on {device} from a server that is reached another way; "
                f"run sysctl -w net.ipv4.conf.{device.replace('.', '/')}.rp_filter=2"
            )
        if control.is_udp_link_out_of_reach:
            remedy = "that link does not leave the server's machine; give the server a multicast --link"
        return [Finding("multicast", f"nothing arrives from {where}", remedy), buffers]
    heard = Finding("multicast", f"hearing {where}")
    if tally.lacks_all_full_datagrams:
        remedy = "something on the way has a smaller MTU; give the server a lower --mtu, such as 1280"
        too_large = Finding("mtu", "only the short datagram at the end of each packet arrives", remedy)
        return [heard, too_large, buffers]
    largest = tally.largest_bytes + link.header_bytes
    mtu = Finding("mtu", f"IP packets of {largest} bytes arrive; this host takes {control.mtu}")
    return [heard, mtu, buffers, *loss, *rate]


async def _measure_rate(control: ControlLink, tally: _Tally) -> list[Finding]:
    """By how far the link spreads a train of probes."""
    tally.progress, before_bytes, give_up_at_s = [], tally.heard_bytes, now() + _LONGEST_TRAIN_S
    for _ in range(_TRAIN_PROBES):
        await control.send(Probe())
    await asyncio.sleep(control.round_trip.time_s + _LINGER_S)
    while tally.progress and tally.progress[-1][0] > now() - _LINGER_S / 2 and now() < give_up_at_s:  # noqa: ASYNC110
        await asyncio.sleep(_LINGER_S / 2)
    if not tally.progress:
        return []
    (first_s, first_bytes), (last_s, last_bytes) = tally.progress[0], tally.progress[-1]
    if last_s - first_s < _SHORTEST_TRAIN_S:
        found = f"no less than {8e-6 * (last_bytes - before_bytes) / _SHORTEST_TRAIN_S:.0f} Mb/s"
    else:
        rate_bps = 8 * (last_bytes - first_bytes) / (last_s - first_s)
        found = f"about {rate_bps / 1e6:.1f} Mb/s"
        if (unicast_bps := await _unicast_rate_bps(control)) > _MUCH_FASTER * rate_bps:
            found = f"multicast arrives at {found}, and unicast at {unicast_bps / 1e6:.0f} Mb/s or more"
            remedy = (
                "on Wi-Fi, raise the access point's multicast rate, or use a cable; "
                "until then, viewers who need more go by unicast, which saves nothing"
            )
            return [Finding("rate", found, remedy, is_fatal=False)]
    return [Finding("rate", f"a burst arrives at {found}")]


async def _unicast_rate_bps(control: ControlLink) -> float:
    """Of a train of the same length. Timed from the request, it errs low."""
    asked_at_s, heard_bytes = now(), 0
    with suppress(TimeoutError):
        async with asyncio.timeout(_LONGEST_TRAIN_S):
            for _ in range(_TRAIN_PROBES):
                await control.send(Probe(by_unicast=True))
            for _ in range(_TRAIN_PROBES):
                if isinstance(message := await control.receive(), Padding):
                    heard_bytes += len(message.data)
    return 8 * heard_bytes / max(now() - asked_at_s, _SHORTEST_TRAIN_S)


def _with_strict_rp_filter(interface: int) -> str | None:
    """The interface's name, if Linux drops what arrives on it from an address that is routed elsewhere.

    The higher of its own setting and that for `all` counts: 1 is strict, and 2 is loose.
    """
    with suppress(OSError, ValueError):
        name = socket.if_indextoname(interface)
        settings = (Path(f"/proc/sys/net/ipv4/conf/{device}/rp_filter") for device in ("all", name))
        if max(int(setting.read_text()) for setting in settings) == 1:
            return name
    return None


def _judge_buffer(sock: socket.socket) -> Finding:
    # Linux reports twice what it grants for data.
    granted = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if sys.platform == "linux" else 1)
    remedy = f"bursts may overflow it; run sysctl -w net.core.rmem_max={BUFFER_BYTES}"
    found = f"the receive buffer has {granted // 1024} KiB"
    return Finding("buffers", found, remedy if granted < _SMALL_BUFFER_BYTES else None, is_fatal=False)


def _judge_loss(heard: int, sent: int) -> Finding:
    loss = 1 - heard / sent
    remedy = "set the server's --link-rate below what the link carries, and check the radio or cable"
    return Finding("loss", f"{loss:.1%} of {sent} datagrams were lost", remedy if loss > _BAD_LOSS else None)
