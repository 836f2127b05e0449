"""The fuzzer's targets, on real inputs with a few bytes changed."""

import random
from contextlib import closing

import pytest

from support.fuzzing import NAMES, Targets


@pytest.mark.parametrize("name", NAMES)
def test_damaged_input_raises_nothing(tmp_path, name):
    targets, rng = Targets(tmp_path), random.Random(0)
    player = targets.net.players[0]
    with closing(targets.net.library):
        for _ in range(300):
            data = bytearray(rng.choice(targets.seeds[name]))
            for _ in range(rng.randint(1, 3)):
                data[rng.randrange(min(len(data), 300))] = rng.randrange(256)
            getattr(targets, name)(bytes(data))
    assert (tmp_path / "videos/0.avi").read_bytes().startswith(player.data)
