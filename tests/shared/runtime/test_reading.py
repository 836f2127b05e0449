from contextlib import closing
from pathlib import Path

import pytest

from xorcast.shared.runtime._reading import OpenFiles


def open_count():
    return len(list(Path("/proc/self/fd").iterdir()))


def test_a_batch_over_many_files_reads_each_rightly_and_keeps_few_open(tmp_path):
    for at in range(200):
        (tmp_path / str(at)).write_bytes(b"skip%03d" % at)
    before, most = open_count(), 0
    with closing(OpenFiles()) as files:
        for at in [*range(200), 0, 199, 0]:
            assert files.read_at(str(tmp_path / str(at)), 10, 4) == b"%03d" % at
            most = max(most, open_count() - before)
        with pytest.raises(FileNotFoundError):
            files.read_at(str(tmp_path / "absent"), 1, 0)
    assert (most, open_count()) == (64, before)
