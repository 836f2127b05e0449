"""Files for tests to serve."""

import random

from xorcast.lab.media._clips import make_noise

SYMBOL = 10_000
BYTES_PER_S = 87_500
# With half of a 700 kb/s video cached, this look-ahead keeps 50 symbols outstanding.
FIFTY_SYMBOLS_S = 50 * SYMBOL / (BYTES_PER_S / 2)


def noise_library(folder, count, seconds):
    folder.mkdir(exist_ok=True)
    for number in range(count):
        make_noise(folder / f"{number}.avi", seconds, number)
    return folder


def random_file(path, size, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = random.Random(f"{seed}/{path.name}").randbytes(size)
    path.write_bytes(data)
    return data


def flip_byte(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)
