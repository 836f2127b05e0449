"""A library of long titles that takes no disk and no time to scan.

Its files are holes, which the server reads and checks like any other bytes. To hash a hundred gigabytes of
zeros would take minutes, so the state folder is given what a scan would have stored.
"""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from blake3 import blake3

from ...server import HashStore, ScannedFile, Stamp, claim_state
from ...shared import CONTENT_ID_BYTES, DEFAULT_SYMBOL_SIZE, TimeIndex, Video, data_hash


def make_empty_titles(
    library: Path,
    state_dir: Path,
    names: Iterable[str],
    duration_s: int,
    bit_rate_bps: float,
    symbol_size: int = DEFAULT_SYMBOL_SIZE,
) -> list[Video]:
    """Each has a content id of its own, and so its own placement."""
    symbols = round(duration_s * bit_rate_bps / 8 / symbol_size)
    size, seconds = symbols * symbol_size, range(duration_s + 1)
    index = TimeIndex([at * size // duration_s for at in seconds], [at * 1000 for at in seconds], [])
    hashed = data_hash(bytes(symbol_size))
    videos = []
    with (
        claim_state(state_dir, 0) as state,
        closing(HashStore(state.path / "library.sqlite", symbol_size)) as store,
    ):
        for name in names:
            (library / name).parent.mkdir(parents=True, exist_ok=True)
            with (library / name).open("wb") as file:
                file.truncate(size)
            video = Video(blake3(name.encode()).digest(CONTENT_ID_BYTES), size, symbol_size)
            scan = store.add_scan(video, hashed * symbols, index)
            store.put_files({name: ScannedFile(Stamp.of((library / name).stat()), scan)})
            videos.append(video)
    return videos


def make_episodes(library: Path, state_dir: Path, count: int) -> None:
    """Of one symbol each, in series of ten seasons of ten."""
    paths = (
        f"Series {at // 100}/Season {at // 10 % 10}/Series {at // 100} S0{at // 10 % 10}E0{at % 10} 1080p.mkv"
        for at in range(count)
    )
    make_empty_titles(library, state_dir, paths, 4, 20_000)
