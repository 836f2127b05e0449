"""Files as recorders and joiners leave them."""

import random
import struct

import av

MP3_FRAME_MS = 72


def remux(source, path, options=None, retime=lambda time_s: time_s, tracks=(1, 2), seconds=None):
    """Copies tracks of a clip from `make_source`. A packet for which `retime` gives None is left out."""
    with av.open(str(source)) as given, av.open(str(path), "w", options=options) as made:
        copies = {it: made.add_stream_from_template(given.streams[it]) for it in tracks}
        for packet in given.demux([given.streams[it] for it in tracks]):
            if packet.dts is None or (time_s := float(packet.dts * packet.time_base)) < 0:
                continue
            if (seconds is None or time_s < seconds) and (time_s := retime(time_s)) is not None:
                packet.pts = packet.dts = round(time_s / packet.time_base)
                packet.stream = copies[packet.stream.index]
                made.mux(packet)
    return path


def write_flv(path, times_ms):
    """Frames of MP3 at any times, which no muxer would allow. The bytes owe nothing to FFmpeg's version."""
    rng, data = random.Random(0), b"FLV\x01\x04\0\0\0\x09\0\0\0\0"
    for time_ms in times_ms:
        # MPEG 2.5 layer III, mono, at 8 kHz and 32 kb/s.
        body = b"\x22\xff\xe3\x48\xc0" + bytes(20) + rng.randbytes(264)
        stamp = time_ms.to_bytes(4)
        tag = b"\x08" + len(body).to_bytes(3) + stamp[1:] + stamp[:1] + bytes(3) + body
        data += tag + struct.pack(">I", len(tag))
    path.write_bytes(data)
    return path
