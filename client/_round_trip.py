"""How long a message takes to the server and back."""

from collections import deque

_KEPT_SAMPLES = 8


class RoundTrip:
    """The least of the latest samples, so that one which met a queue or a loss does not last."""

    def __init__(self) -> None:
        self.time_s = 0.0
        self._samples_s = deque[float](maxlen=_KEPT_SAMPLES)

    def add(self, sample_s: float) -> None:
        self._samples_s.append(sample_s)
        self.time_s = min(self._samples_s)
