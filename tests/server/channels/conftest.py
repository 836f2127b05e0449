import time
from types import SimpleNamespace

import pytest

from support.channels import URL_OF_TV, Source
from support.media import noise_library
from xorcast.server.channels import _catch_up, _feed


@pytest.fixture(scope="session")
def one_clip(tmp_path_factory):
    return noise_library(tmp_path_factory.mktemp("videos"), 1, 4)


@pytest.fixture
def on_air(network, one_clip, monkeypatch):
    """Makes a virtual network with the channel `tv`, whose source has been running for a while."""
    # Segments are numbered by the time of day, and their numbers decide which symbols each site holds.
    monkeypatch.setattr(_catch_up, "time", SimpleNamespace(time=lambda: 1.8e9 + time.monotonic()))

    def make(source=None, root=one_clip, **options):
        source = source or Source()
        monkeypatch.setattr(_feed, "HttpSource", lambda url: source)
        source.add(at_s=0)
        net = network(root, channels={"tv": URL_OF_TV}, **{"lookahead_s": 600} | options)
        net.source = source
        net.start(source.run())
        net.run(9)
        return net

    return make
