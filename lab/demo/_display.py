"""What the demo shows while it runs: the live gain, and which symbols were XORed."""

from pathlib import PurePosixPath

from rich.live import Live
from rich.text import Text

from ...shared import printable
from ...terminal import console
from .._local_group import Stats
from ._link_watch import LinkWatch

_LINE_EVERY_S = 2.0
_PACKETS_SHOWN = 8


def describe_packet(packet: Stats) -> str:
    symbols = " ⊕ ".join(f"{PurePosixPath(part['video']).stem}#{part['symbol']}" for part in packet["parts"])
    clients = [str(client) for part in packet["parts"] for client in part["clients"]]
    return f"{symbols} → site{'s' * (len(clients) > 1)} {', '.join(clients)}"


def show_gain(value: float | None) -> str:
    return "none yet" if value is None else f"{value:.2f}"


class Display:
    """Call `update` after each poll of the link, and `close` at the end.

    It redraws in place on a terminal. Anywhere else it prints a line and the footer now and then.
    """

    def __init__(self, line_every_s: float = _LINE_EVERY_S, footer: str = "") -> None:
        self._line_every_s = line_every_s
        self._footer = f"\n{footer}" if footer else ""
        self._printed_at_s = 0.0
        self._live = (
            Live(console=console, auto_refresh=False, redirect_stdout=False) if console.is_terminal else None
        )

    def update(self, elapsed_s: float, watch: LinkWatch, stalls: int | None) -> None:
        stats = watch.latest
        gains = f"gain {show_gain(stats['gain_now'])} now, {show_gain(stats['gain'])} overall"
        figures = [f"{elapsed_s:4.0f} s", gains]
        if stats["link"] == "tcp":
            figures.append(f"{show_gain(stats['shared_link_gain'])} on a shared link")
        figures.append(f"{stats['sent_bytes'] / 1e6:.1f} MB sent")
        if stalls is not None:
            figures.append(f"{stalls} stalls")
        packets = [printable(describe_packet(packet)) for packet in list(watch.packets)[-_PACKETS_SHOWN:]]
        if self._live:
            text = Text("\n", no_wrap=True, overflow="ellipsis").append(" | ".join(figures), "bold")
            self._live.start()
            self._live.update(text.append("".join(f"\n  {packet}" for packet in packets)), refresh=True)
        elif elapsed_s >= self._printed_at_s + self._line_every_s:
            self._printed_at_s = elapsed_s
            packets.sort(key=lambda packet: packet.count("⊕"))  # The line shows the one with most symbols.
            console.print(" | ".join([*figures, *packets[-1:]]) + self._footer)

    def close(self) -> None:
        if self._live:
            self._live.stop()
