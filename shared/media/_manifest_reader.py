"""Reads a manifest of either kind, for the server and the proxy alike."""

from ..runtime._escaping import printable
from ._dash import read_dash
from ._hls import read_hls
from ._manifest import MAX_MANIFEST_BYTES, Manifest, ManifestError

_LONGEST_S = 1e9


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_MANIFEST_BYTES:
        raise ManifestError(f"it is larger than {MAX_MANIFEST_BYTES >> 20} MiB")


def read_manifest(path: str, data: bytes) -> Manifest:
    """Raises ManifestError, whatever is wrong with `data`. Blocks."""
    check_size(len(data))
    read = read_dash if path.lower().endswith(".mpd") else read_hls
    try:
        manifest = read(path, data)
    except (ValueError, ArithmeticError) as error:
        raise ManifestError(f"a value is malformed: {printable(str(error)[:100])}") from error
    segments = [segment for track in manifest.tracks for segment in track]
    durations_s = [manifest.duration_s, *(segment.duration_s for segment in segments)]
    if not all(0 <= duration_s < _LONGEST_S for duration_s in durations_s):
        raise ManifestError("a duration is negative, or not a number")
    if any(start < 0 or (stop is not None and stop <= start) for _, _, start, stop in segments):
        raise ManifestError("a byte range is empty or negative")
    return manifest


def describe_problem(path: str, error: ManifestError) -> str:
    return f"cannot read the playlist {path!r}: {error}; it is served all the same, but gains little"
