"""The least that Python can spend on a packet: bare loops, with no queue, no protocol and no HTTP."""

import os
import socket
import struct
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ...client import UDP_GRO
from ...server import LOOPBACK_BROADCAST, UDP_SEGMENT
from ...shared import DEFAULT_SYMBOL_SIZE as SIZE

# UDP's payload at an MTU of 1,500, and what AES-GCM adds.
_DATAGRAM_BYTES, _NONCE_BYTES, _TAG_BYTES = 1472, 12, 16
# Packets sent before any is read, which must fit in a socket's default buffer.
_BATCH = 8
_LARGEST_READ_BYTES = 65_536


def floor_s(file: Path, parts: int, listeners: int, packets: int) -> tuple[float, float]:
    """CPU seconds for one packet of `parts` symbols: to read, XOR, seal and send it, and to undo that."""
    cipher, room = AESGCM(bytes(32)), _DATAGRAM_BYTES - _NONCE_BYTES - _TAG_BYTES
    cut_every = [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("@H", _DATAGRAM_BYTES))]
    stride, sending_s, receiving_s = file.stat().st_size // SIZE // parts, 0.0, 0.0
    with ExitStack() as stack:
        descriptor = stack.enter_context(file.open("rb")).fileno()
        sender, receivers = _sockets(stack, listeners)

        def xor_into(first: bytes, packet: int) -> bytes:
            result = np.frombuffer(first, np.uint8)
            for part in range(1, parts):
                block = os.pread(descriptor, SIZE, (part * stride + packet) * SIZE)
                result = result ^ np.frombuffer(block, np.uint8)
            return result.tobytes()

        for start in range(0, packets, _BATCH):
            batch = [it % stride for it in range(start, start + _BATCH)]
            digests = [blake3(os.pread(descriptor, SIZE, it * SIZE)).digest() for it in batch]
            began_at_s = time.thread_time()
            for packet in batch:
                body, datagrams = xor_into(os.pread(descriptor, SIZE, packet * SIZE), packet), []
                for at in range(0, SIZE, room):
                    nonce = (packet * SIZE + at).to_bytes(_NONCE_BYTES)
                    datagrams.append(nonce + cipher.encrypt(nonce, body[at : at + room], None))
                sender.sendmsg(datagrams, cut_every)
            sent_at_s = time.thread_time()
            for packet, digest in zip(batch, digests, strict=True):
                run = receivers[0].recv(_LARGEST_READ_BYTES)
                body = b"".join(
                    cipher.decrypt(
                        run[at : at + _NONCE_BYTES], run[at + _NONCE_BYTES : at + _DATAGRAM_BYTES], None
                    )
                    for at in range(0, len(run), _DATAGRAM_BYTES)
                )
                if blake3(xor_into(body, packet)).digest() != digest:
                    raise AssertionError("the bare loop decoded wrong bytes")
            sending_s += sent_at_s - began_at_s
            receiving_s += time.thread_time() - sent_at_s
            for receiver in receivers[1:] * _BATCH:
                receiver.recv(_LARGEST_READ_BYTES)
    return sending_s / packets, receiving_s / packets


def _sockets(stack: ExitStack, listeners: int) -> tuple[socket.socket, list[socket.socket]]:
    """On loopback the sender pays for each listener, so there are as many as in the real run."""
    sender, *receivers = (
        stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(listeners + 1)
    )
    address = LOOPBACK_BROADCAST, 0
    for receiver in receivers:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
        receiver.bind(address)
        address = receiver.getsockname()
    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    sender.connect(address)
    return sender, receivers
