"""Media in the forms that players find awkward, made by the ffmpeg command.

Each form is a function of a `Recipe` that gives the file to open. The picture is tiny, padded to the usual
bit rate, and shows its own frame number. No two seeds give a file or a segment in common.
"""

import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...shared import UserError
from .._programs import find_program
from ._clips import BIT_RATE_BPS

JUMP_AT_S = 10

_FRAME_RATE = 15
_COUNTER_BITS, _BIT_PIXELS = 16, 4
_WIDTH, _HEIGHT = _COUNTER_BITS * _BIT_PIXELS, 32
_SEGMENT_S = 4
_SOUND_BPS = 48_000
_PICTURE_KBPS = (BIT_RATE_BPS - _SOUND_BPS) // 1000
_H264_AAC = (
    f"-c:v libx264 -preset ultrafast -x264-params bitrate={_PICTURE_KBPS}:vbv-maxrate={_PICTURE_KBPS}"
    f":vbv-bufsize={_PICTURE_KBPS}:filler=1:scenecut=0 -c:a aac -aac_coder fast -b:a {_SOUND_BPS}"
)
_HLS = f"-hls_time {_SEGMENT_S} -hls_playlist_type vod"
_DASH_MANIFEST = """<?xml version="1.0"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-on-demand:2011"
     type="static" mediaPresentationDuration="PT{length_s}S" minBufferTime="PT2S">
  <Period>{tracks}</Period>
</MPD>
"""
_TRACK = """
    <AdaptationSet mimeType="{kind}/mp4">
      <Representation id="{kind}" codecs="{codec}" bandwidth="{rate_bps}">
        <BaseURL>{kind}.mp4</BaseURL>
        <SegmentBase indexRange="{index_first}-{index_last}">
          <Initialization range="0-{header_last}"/>
        </SegmentBase>
      </Representation>
    </AdaptationSet>"""


@dataclass(frozen=True)
class Recipe:
    folder: Path
    url: str
    """Where the folder will be served, with no last slash."""
    seed: int
    length_s: int
    from_s: int = 0

    def encode(self, name: str, options: str = "", codecs: str = _H264_AAC) -> Path:
        """Blocks. Raises UserError if ffmpeg is missing or fails."""
        sources = (
            f"-f rawvideo -pixel_format gray -video_size {_WIDTH}x{_HEIGHT} -framerate {_FRAME_RATE} -i - "
            f"-f lavfi -i sine=frequency={200 + self.seed}:sample_rate=16000:duration={self.length_s}"
        )
        common = f"-pix_fmt yuv420p -g {2 * _FRAME_RATE} -threads 1"
        self.folder.mkdir(parents=True, exist_ok=True)
        done = subprocess.run(
            [find_program("ffmpeg"), *f"-v error {sources} {common} {codecs} {options}".split(), name],
            input=self._pictures().tobytes(),
            cwd=self.folder,
            capture_output=True,
        )
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise UserError(f"ffmpeg cannot make {name}: {said}; install a full build of ffmpeg")
        return self.folder / name

    def _pictures(self) -> NDArray[np.uint8]:
        """The frame's number as bars, above noise."""
        numbers = np.arange(self.length_s * _FRAME_RATE) + self.from_s * _FRAME_RATE
        pictures = np.random.default_rng(self.seed).integers(
            0, 256, (len(numbers), _HEIGHT, _WIDTH), np.uint8
        )
        bits = numbers[:, None] >> np.arange(_COUNTER_BITS) & 1
        pictures[:, : _HEIGHT // 2] = 255 * bits.repeat(_BIT_PIXELS, axis=1)[:, None]
        return pictures


def position_shown_s(picture: NDArray[np.uint8]) -> float:
    """Reads the frame's number back from the middle of each bar."""
    bits = picture[_HEIGHT // 4, _BIT_PIXELS // 2 : _WIDTH : _BIT_PIXELS] > 127
    return int(bits @ (1 << np.arange(_COUNTER_BITS))) / _FRAME_RATE


def ordinary_mp4(recipe: Recipe) -> Path:
    return recipe.encode("ordinary.mp4", "-movflags faststart")


def silent_mp4(recipe: Recipe) -> Path:
    """VLC reads about 15 s of a lone track before it plays."""
    return recipe.encode("silent.mp4", "-an -movflags faststart")


def fragmented_mp4(recipe: Recipe) -> Path:
    """With no `sidx`, so Chromium reads every fragment before it plays."""
    return recipe.encode("fragmented.mp4", "-movflags empty_moov+frag_keyframe")


def mp4_with_sound_last(recipe: Recipe) -> Path:
    return _mp4_with_tracks_apart(recipe, "-map 1 -map 0")


def mp4_with_sound_first(recipe: Recipe) -> Path:
    return _mp4_with_tracks_apart(recipe, "-map 0 -map 1")


def mkv_without_cues(recipe: Recipe) -> Path:
    return recipe.encode("no-cues.mkv", "-live 1")


def mp3(recipe: Recipe) -> Path:
    return recipe.encode("sound.mp3", "-vn", "-c:a libmp3lame -b:a 128k -compression_level 9")


def ogg(recipe: Recipe) -> Path:
    return recipe.encode("theora.ogv", codecs="-c:v libtheora -b:v 300k -c:a libvorbis")


def ts_that_jumps_forward(recipe: Recipe) -> Path:
    return _joined_ts(recipe, 600)


def ts_that_jumps_back(recipe: Recipe) -> Path:
    return _joined_ts(recipe, -600)


def ts_beside_a_saved_list(recipe: Recipe) -> Path:
    """The list, as a player saves one, names another file."""
    liked = replace(recipe, length_s=10).encode("episode-1.ts")
    (recipe.folder / "favourites.m3u8").write_text(f"#EXTM3U\n#EXTINF:10,The first\n{liked.name}\n")
    return recipe.encode("episode-2.ts")


def hls(recipe: Recipe) -> Path:
    return recipe.encode("title.m3u8", _HLS)


def hls_with_absolute_urls(recipe: Recipe) -> Path:
    return recipe.encode("title.m3u8", f"{_HLS} -hls_base_url {recipe.url}/")


def dash(recipe: Recipe) -> Path:
    return recipe.encode("title.mpd", f"-seg_duration {_SEGMENT_S}")


def single_file_dash(recipe: Recipe) -> Path:
    """One file for each track. Only its `sidx` says where the segments are."""
    fragments = f"-movflags empty_moov+dash+global_sidx+skip_trailer -frag_duration {_SEGMENT_S * 990_000}"
    # Near the end VLC decodes the whole file again, from any server. Only keyframes stay legible meanwhile.
    fragments += " -g 1"
    tracks = ""
    for kind, without, codec, rate_bps in [
        ("video", "-an", "avc1.42c00d", _PICTURE_KBPS * 1000),
        ("audio", "-vn", "mp4a.40.2", _SOUND_BPS),
    ]:
        first, last = _find_box(recipe.encode(f"{kind}.mp4", f"{without} {fragments}").read_bytes(), b"sidx")
        tracks += _TRACK.format(
            kind=kind,
            codec=codec,
            rate_bps=rate_bps,
            index_first=first,
            index_last=last,
            header_last=first - 1,
        )
    manifest = recipe.folder / "title.mpd"
    manifest.write_text(_DASH_MANIFEST.format(length_s=recipe.length_s, tracks=tracks))
    return manifest


def _mp4_with_tracks_apart(recipe: Recipe, order: str) -> Path:
    """Each track is a single chunk. ffmpeg writes the one that is mapped last first."""
    one_chunk = f"-chunk_duration {2 * recipe.length_s * 10**6} -max_interleave_delta 0"
    return recipe.encode("sound-apart.mp4", f"{order} {one_chunk} -movflags faststart")


def _joined_ts(recipe: Recipe, jump_s: int) -> Path:
    """Two recordings end to end, whose timestamps do not meet."""
    began_s = 1000
    joined = replace(recipe, length_s=JUMP_AT_S).encode("joined.ts", f"-output_ts_offset {began_s}")
    rest = replace(recipe, from_s=JUMP_AT_S, length_s=recipe.length_s - JUMP_AT_S).encode(
        "rest.ts", f"-output_ts_offset {began_s + JUMP_AT_S + jump_s}"
    )
    joined.write_bytes(joined.read_bytes() + rest.read_bytes())
    rest.unlink()
    return joined


def _find_box(mp4: bytes, kind: bytes) -> tuple[int, int]:
    """Its first byte and its last."""
    at = 0
    while size := int.from_bytes(mp4[at : at + 4]):
        if mp4[at + 4 : at + 8] == kind:
            return at, at + size - 1
        at += size
    raise UserError(f"ffmpeg wrote no {kind.decode()} box; install a newer ffmpeg")
