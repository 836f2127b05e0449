"""The gains that unlimited delay allows, for clients that all watch different videos at one bit rate."""

from math import comb


def random_limit(clients: int, fraction: float) -> float:
    """Of Maddah-Ali and Niesen's decentralised scheme. A fraction too small for a float to tell gains 1."""
    return clients * fraction / (1 - (1 - fraction) ** clients) if 1 - fraction < 1 else 1.0


def designed_limit(clients: int, fraction: float) -> float:
    """Reached where clients × fraction is whole."""
    return clients * fraction + 1


def partly_idle_limit(busy: int, slots: int, fraction: float) -> float:
    """Of subsets, when only some slots are busy. A share that is not whole mixes its two neighbours."""
    busy = min(busy, slots)
    fewer, surplus = divmod(slots * fraction, 1)
    sent = sum(
        weight * (comb(slots, holders + 1) - comb(slots - busy, holders + 1)) / comb(slots, holders)
        for holders, weight in ((int(fewer), 1 - surplus), (int(fewer) + 1, surplus))
        if holders < slots
    )
    return busy * (1 - fraction) / sent if sent else 1.0
