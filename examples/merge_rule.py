"""A merge rule of your own, beside two that are built in.

From this folder it also runs live: xorcast demo --merge merge_rule:EarliestFit
"""

from itertools import islice

from xorcast.api import PendingRequest, QueueView, simulate_gain


class EarliestFit:
    """Each client that holds the due symbol adds its earliest request that keeps the packet decodable."""

    def __init__(self, depth: int = 50) -> None:
        self.depth = depth

    def merge(self, queue: QueueView) -> list[PendingRequest]:
        packet = [queue.due]
        for client in queue.busy_clients:
            if all(client in request.held_by for request in packet):
                members = {request.client for request in packet}
                for candidate in islice(queue.pending(client), self.depth):
                    if members <= candidate.held_by:
                        packet.append(candidate)
                        break
        return packet


def main() -> None:
    print(f"first-fit    {simulate_gain(merge='first-fit').gain:.2f}")
    print(f"EarliestFit  {simulate_gain(merge=EarliestFit()).gain:.2f}")
    print(f"best-fit     {simulate_gain(merge='best-fit').gain:.2f}")


if __name__ == "__main__":
    main()
