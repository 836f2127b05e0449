"""The fuzzer's targets, on real inputs with a few bytes or a few values changed."""

import math
import os
import random
from contextlib import closing
from copy import copy

import msgpack
import pytest

from support.fuzzing import NAMES, Targets

PACKED = "client_messages", "server_messages", "ledgers", "choices", "catalogs"
ODD_VALUES = [
    0,
    1,
    2,
    -1,
    255,
    256,
    10**6,
    1 << 53,
    1 << 63,
    0.5,
    1e300,
    math.nan,
    None,
    True,
    "",
    b"",
    b"\xff" * 32,
    [],
    {},
]


def change_a_byte(data, rng):
    at = rng.randrange(min(len(data), 300))
    return data[:at] + rng.randbytes(1) + data[at + 1 :]


def change_a_value(data, rng):
    """Most changed bytes fail at the parser. This gets past it, and into entries that are packed inside."""

    def changed(value):
        if isinstance(value, dict | list) and value and rng.random() < 0.93:
            key = rng.choice(
                [it for it in value if it != "type"] or [*value]
                if isinstance(value, dict)
                else range(len(value))
            )
            value[key] = changed(value[key])
            return value
        if isinstance(value, bytes) and value[:1] in (b"\x93", b"\x94") and len(value) > 32:
            return change_a_value(value, rng)
        alike = [it for it in ODD_VALUES if type(it) is type(value)]
        return copy(rng.choice(alike if alike and rng.random() < 0.8 else ODD_VALUES))

    return msgpack.packb(changed(msgpack.unpackb(data, strict_map_key=False)))


@pytest.mark.parametrize(
    ("name", "change"), [*((it, change_a_byte) for it in NAMES), *((it, change_a_value) for it in PACKED)]
)
def test_damaged_input_raises_nothing(tmp_path, name, change):
    targets, rng = Targets(tmp_path), random.Random(0)
    with closing(targets.net):
        for _ in range(int(os.environ.get("XORCAST_TEST_FUZZ_INPUTS", 200))):
            data = rng.choice(targets.seeds[name])
            for _ in range(rng.randint(1, 3)):
                data = change(data, rng)
            getattr(targets, name)(data)
    for at, player in enumerate(targets.players):
        assert (tmp_path / f"videos/{at}.avi").read_bytes().startswith(player.data)
