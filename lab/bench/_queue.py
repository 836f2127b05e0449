"""Requests a second and memory for each merge rule, with ten clients and half-size random caches."""

import random
import time
from collections import deque
from itertools import islice
from pathlib import Path

from ...server import DEFAULT_TAU, FIRST_FIT, PERFECT_FIT, BuiltInRule, Queue, Request
from ...shared import Progress, RandomPlacement
from .._plotting import Figure, gather
from .._request_queue import queue_for
from .._workers import job_progress, run_all
from ..sim._gain_model import Load, arrivals
from ._report import Report, Row
from ._usage import resident_bytes

# The rules that the paper does by a linear scan, each with its τ.
_SCANNED = {
    BuiltInRule.TAU_FIT: DEFAULT_TAU,
    BuiltInRule.FIRST_FIT: FIRST_FIT,
    BuiltInRule.PERFECT_FIT: PERFECT_FIT,
}
# A scan is slow, so it is timed on few requests, and not on the longest queues.
_LONGEST_SCAN = 50_000
_SCANS = 300
# Under sites-first a long look-ahead comes as streams, which the crowd benchmark measures.
_MOST_SINGLES = 100_000
# Below this, the growth of a process says little.
_WEIGHED_FROM = 50_000


async def bench_queue(folder: Path, quick: bool, progress: Progress) -> Report:
    sizes = [1000, 3000] if quick else [1000, 10_000, 50_000, 100_000, 1_000_000]
    runs = [
        (rule, pending, 500 if quick else 30_000)
        for rule in BuiltInRule
        for pending in sizes
        if rule is not BuiltInRule.SITES_FIRST or pending <= _MOST_SINGLES
    ]
    rows = await run_all(_measure, runs, progress, processes=1)
    points = [
        ("", f"{row['rule']}{label}", row["pending"], row[key] / 1000)
        for key, label in (("requests_per_s", ""), ("scan_requests_per_s", ", linear scan"))
        for row in rows
        if row[key]
    ]
    series = gather(points, [f"{rule}, linear scan" for rule in _SCANNED])
    figure = Figure(
        "Ten clients",
        "pending",
        "Pending requests",
        series,
        "rate",
        "Thousand requests a second",
        is_logarithmic=True,
    )
    return Report("Queue", rows, figure)


def _measure(rule: BuiltInRule, pending: int, timed: int) -> Row:
    """In a process of its own. Each timed request is added, and makes room for itself."""
    stream = arrivals(Load(10, 0.5, pending), RandomPlacement(), random.Random(0))
    requests = (Request(*request, float(at)) for at, request in enumerate(stream))
    queue, first = queue_for(rule), next(requests)
    before_bytes = resident_bytes()
    queue.add(first)
    for added, request in enumerate(islice(requests, pending - 1)):
        queue.add(request)
        job_progress(added, pending + timed)
    each_bytes = (resident_bytes() - before_bytes) / pending
    batch, began_at_s = list(islice(requests, timed)), time.process_time()
    for request in batch:
        queue.add(request)
        while len(queue) > pending:
            queue.pop()
    rate = timed / (time.process_time() - began_at_s)
    scan_rate = None
    if rule in _SCANNED and pending <= _LONGEST_SCAN:
        scan_rate = _scan_rate(queue, list(islice(requests, _SCANS)), _SCANNED[rule])
    return {
        "rule": rule,
        "pending": pending,
        "requests_per_s": round(rate),
        "bytes_each": round(each_bytes) if pending >= _WEIGHED_FROM else None,
        "scan_requests_per_s": scan_rate and round(scan_rate),
    }


def _scan_rate(queue: Queue, batch: list[Request], tau: int) -> float:
    """The paper's walk down the queue, on bit masks, from the state that the index has reached."""
    # Each packet is who wants a symbol of it, and who holds them all. Lists keep the timed loop bare.
    packets: deque[list[int]] = deque()
    while len(queue):
        wanted_by, held_by = 0, -1
        for request in queue.pop():
            wanted_by, held_by = wanted_by | request.wanted_by, held_by & request.held_by
        packets.append([wanted_by, held_by])
    began_at_s = time.process_time()
    for request in batch:
        wants, holds = request.wanted_by, request.held_by
        for packet in packets:
            if (
                packet[1] & wants
                and not packet[0] & ~holds
                and ((packet[0] | packet[1]) ^ (wants | holds)).bit_count() <= tau
            ):
                packet[:] = packet[0] | wants, packet[1] & holds
                break
        else:
            packets.append([wants, holds])
            packets.popleft()
    return len(batch) / (time.process_time() - began_at_s)
