"""Compares each listing of the library with what has been scanned. It reads no file.

A file keeps its scan while its stamp is the same, even if it moves. One that vanishes keeps it for
`grace_s`, so that a mount which is briefly gone costs nothing. An empty listing drops no scan.
"""

import time

from ....shared import is_manifest
from .._hash_store import HashStore, Scan, ScannedFile
from ..sources._source import Stamp


class Inventory:
    """Give it each listing `on_listed`, and each new scan `on_scanned`. Raises sqlite3.Error."""

    def __init__(self, store: HashStore, location: str, grace_s: float) -> None:
        self.suspects: set[str] = set()
        """Files that did not give the bytes that they were scanned with. Any thread may add to it."""
        self.revision = 0
        """Counts up whenever `offered` or `missing` may have changed."""
        self.untimed: set[str] = set()
        """Files that have times neither from an index nor from a manifest. The library keeps it."""
        self._awaiting: dict[str, set[str]] = {}
        """The new segments of each manifest that is yet to be read. Alone, they would look like titles."""
        self._store = store
        self._location = location
        self._grace_s = grace_s
        former_location = store.fact("location")
        self.is_known = former_location == location
        """Whether an earlier run has listed this place."""
        self._is_another_library = former_location not in (None, location)
        # Every read is checked, so what was there before can be offered before it has been listed again.
        files = store.files if former_location == location else {}
        self.stamps = {path: file.stamp for path, file in files.items() if file.missing_since is None}
        """The latest listing."""

    def offered(self) -> dict[str, ScannedFile]:
        """A manifest, or a file that was only touched, stays on offer until it has been read again."""
        known, withheld = self._store.files, set[str]().union(*self._awaiting.values())
        return {
            path: file
            for path, stamp in self.stamps.items()
            if path not in withheld
            and (file := known.get(path))
            and (file.stamp.size == stamp.size or is_manifest(path))
        }

    def missing(self) -> list[Scan]:
        return [file.scan for file in self._store.files.values() if file.missing_since is not None]

    def stale(self) -> list[str]:
        """A path for each scan whose index an older release made, or that is no longer a segment's."""
        paths = {
            file.scan: path
            for path, file in self._store.files.items()
            if file.scan.is_index_stale
            and (file.scan.duration_ms or path in self.untimed)
            and file.stamp == self.stamps.get(path)
        }
        return list(paths.values())

    def on_listed(self, stamps: dict[str, Stamp]) -> dict[str, Stamp]:
        """Gives the files that have to be read."""
        known, now = self._store.files, time.time()
        changes, new = self._recognise(stamps)
        grace_s = 0 if self._is_another_library else self._grace_s
        vanished = {path: known[path].missing_since or now for path in known.keys() - stamps.keys()}
        # An empty folder is more likely a disk that is not mounted.
        expired = [path for path, since in vanished.items() if stamps and now >= since + grace_s]
        changes |= {
            path: known[path]._replace(missing_since=now) for path, since in vanished.items() if since == now
        }
        if changes or expired or stamps != self.stamps:
            self.revision += 1
        self.stamps = stamps
        self._store.put_files(changes)
        self._store.drop_files(expired)
        self.suspects.difference_update(vanished)
        if self._store.fact("location") != self._location:
            self._store.put_fact("location", self._location)
        self._is_another_library = False
        for manifest in self._awaiting.keys() - new.keys():
            self.stop_awaiting(manifest)
        self._awaiting = {path: self._awaiting.get(path, set()) for path in new if is_manifest(path)}
        return new

    def stop_awaiting(self, path: str) -> None:
        """The file has been read, or could not be."""
        if self._awaiting.pop(path, None):
            self.revision += 1

    def on_scanned(self, path: str, stamp: Stamp, scan: Scan, manifest: str | None) -> None:
        if manifest in self._awaiting and path not in self._store.files:
            self._awaiting[manifest].add(path)
        else:
            self.revision += 1
        self._store.put_files({path: ScannedFile(stamp, scan)})
        self.suspects.discard(path)

    def on_indexed(self, scan: Scan) -> None:
        sharing = {path: file for path, file in self._store.files.items() if file.scan.key == scan.key}
        self._store.files.update({path: file._replace(scan=scan) for path, file in sharing.items()})
        self.revision += 1

    def _recognise(self, stamps: dict[str, Stamp]) -> tuple[dict[str, ScannedFile], dict[str, Stamp]]:
        """The files that were only moved or have come back, and those that are new."""
        known, suspects, changes, new = self._store.files, set(self.suspects), {}, {}
        # Only an inode tells that a file was moved.
        trusted = (file for path, file in known.items() if path not in suspects)
        by_stamp = {file.stamp: file for file in trusted if file.stamp.inode}
        for path, stamp in stamps.items():
            file = known.get(path)
            same = file if file and file.stamp.is_like(stamp) else by_stamp.get(stamp)
            if (
                same
                and same.stamp != stamp
                and (other := by_stamp.get(stamp, same)).scan.video != same.scan.video
            ):
                # Two files of one size and date have swapped names, unless a copy's inodes match by chance.
                same = other
                self.suspects.add(path)
            if same is None or path in suspects:
                new[path] = stamp
                if file and file.missing_since:
                    changes[path] = file._replace(missing_since=None)
            elif same is not file or file.stamp != stamp or file.missing_since:
                changes[path] = ScannedFile(stamp, same.scan)
        return changes, new
