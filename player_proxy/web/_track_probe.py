"""A program that prints, as JSON, the tracks of the file at a URL."""

import json
import os
import sys

import av

_OPTIONS = {
    # Containers only: a playlist would make FFmpeg open whatever it names.
    "format_whitelist": "matroska,mov",
    "analyzeduration": "100000",
    "user_agent": "xorcast-tracks",
    "http_proxy": "none",
}

if __name__ == "__main__":
    os.nice(10)
    with av.open(sys.argv[1], container_options=_OPTIONS) as media:
        tracks = [
            {"type": stream.type, "codec": stream.codec_context.codec.canonical_name}
            for stream in media.streams
            if stream.type in ("audio", "subtitle") and stream.codec_context
        ]
    print(json.dumps(tracks))
