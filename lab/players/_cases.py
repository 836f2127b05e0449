"""What the players benchmark asks of each player and tool."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..media import _awkward as media

OUR_PAGE = "our page"
"""Chromium on the client's own page. nginx has none, and gets a bare video element."""

# Long enough at any speed to use up a head start of 20 s and more.
_SPEED_TRIAL_S = 30
# Far more than any look-ahead, so that to fetch all of it at once stands out.
_LONG_S = 400
_SHORT_DASH_S = 40


@dataclass(frozen=True)
class Case:
    """A player starts, plays for a second and seeks if it is to, and then plays `play_s` of the media."""

    subject: str
    program: str
    make: Callable[[media.Recipe], Path]
    length_s: int = 60
    seek_to_s: float | None = None
    speed: float = 1
    play_s: float = 4
    is_download: bool = False
    counts_bytes: bool = False

    @property
    def name(self) -> str:
        return f"{self.subject}, {self.program}"


def _all_cases() -> list[Case]:
    ordinary = {"MP4": media.ordinary_mp4, "HLS": media.hls, "DASH": media.dash}
    jumping = {"forward": media.ts_that_jumps_forward, "back": media.ts_that_jumps_back}
    apart = {"last": media.mp4_with_sound_last, "first": media.mp4_with_sound_first}
    return [
        Case("silent MP4", "vlc", media.silent_mp4),
        *(Case("fragmented MP4", it, media.fragmented_mp4, 30) for it in ("chromium", OUR_PAGE)),
        Case("MP3", "mpv", media.mp3, seek_to_s=25),
        Case("MKV without cues", "mpv", media.mkv_without_cues, seek_to_s=25),
        Case("single-file DASH", "mpv", media.single_file_dash, _SHORT_DASH_S, seek_to_s=25),
        Case("Ogg", "vlc", media.ogg, 120, seek_to_s=35),
        Case("short hop in MP4", "mpv", media.ordinary_mp4, 120, seek_to_s=12),
        Case("seek by 30 s in MP4", "mpv", media.ordinary_mp4, _LONG_S, seek_to_s=31, counts_bytes=True),
        *(
            Case(f"{form} at {speed}x", it, ordinary[form], 90, speed=speed, play_s=_SPEED_TRIAL_S * speed)
            for it in ("vlc", "mpv", "chromium")
            for form in ("MP4", "HLS")
            for speed in (1.5, 2)
        ),
        *(
            Case("download", it, media.ordinary_mp4, is_download=True)
            for it in ("curl", "wget", "rclone", "ffmpeg")
        ),
        Case(
            "single-file DASH to its end", "vlc", media.single_file_dash, _SHORT_DASH_S, play_s=_SHORT_DASH_S
        ),
        *(
            Case(f"TS that jumps {way}", it, make, play_s=media.JUMP_AT_S + 8)
            for way, make in jumping.items()
            for it in ("vlc", "mpv")
        ),
        *(
            Case(f"MP4 with all sound {place}", it, make, _LONG_S, counts_bytes=True)
            for place, make in apart.items()
            for it in ("vlc", "mpv")
        ),
        Case("TS beside a saved list", "mpv", media.ts_beside_a_saved_list, _LONG_S, counts_bytes=True),
        Case("HLS with absolute URLs", "mpv", media.hls_with_absolute_urls, _LONG_S, counts_bytes=True),
        *(
            Case(form, it, make, seek_to_s=42)
            for form, make in ordinary.items()
            for it in ("vlc", "mpv", "ffmpeg", "chromium", OUR_PAGE)
            if form != "DASH" or it not in ("chromium", OUR_PAGE)
        ),
    ]


CASES = {case.name: case for case in _all_cases()}
QUICK_CASES = [
    CASES[name] for name in ("silent MP4, vlc", "fragmented MP4, our page", "MP3, mpv", "download, curl")
]
