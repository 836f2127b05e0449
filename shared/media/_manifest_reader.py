"""Reads a playlist of either kind, for the server and the proxy alike."""

from ._dash import read_dash
from ._hls import read_hls
from ._manifest import MAX_PLAYLIST_BYTES, MAX_SEGMENTS, Playlist, PlaylistError

_LONGEST_S = 1e9


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_PLAYLIST_BYTES:
        raise PlaylistError(f"it is larger than {MAX_PLAYLIST_BYTES >> 20} MiB")


def read_playlist(path: str, data: bytes) -> Playlist:
    """Raises PlaylistError, whatever is wrong with `data`. Blocks."""
    try:
        playlist = (read_dash if path.lower().endswith(".mpd") else read_hls)(path, data)
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise PlaylistError(f"a value is malformed: {error!s:.100}") from error
    segments = [segment for track in playlist.tracks for segment in track]
    if len(segments) > MAX_SEGMENTS:
        raise PlaylistError(f"it has more than {MAX_SEGMENTS:,} segments")
    if not all(0 <= it < _LONGEST_S for it in (playlist.duration_s, *(it.duration_s for it in segments))):
        raise PlaylistError("a duration is negative, or not a number")
    if not all(it.start >= 0 and (it.stop is None or it.stop > it.start) for it in segments):
        raise PlaylistError("a byte range is empty or negative")
    return playlist


def describe_problem(path: str, error: PlaylistError) -> str:
    return f"cannot read the playlist {path!r}: {error}; it is served all the same, but gains little"
