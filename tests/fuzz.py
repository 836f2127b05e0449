"""Fuzzes one target of support/fuzzing.py: .venv/bin/python tests/fuzz.py datagrams -max_total_time=300

Needs atheris. Further arguments are libFuzzer's.
"""

import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["xorcast"]):
    from support.fuzzing import NAMES, Targets

if len(sys.argv) < 2 or sys.argv[1] not in NAMES:
    sys.exit(f"name a target: {', '.join(NAMES)}")

logging.disable(logging.WARNING)
with tempfile.TemporaryDirectory() as folder:
    targets, name, corpus = Targets(Path(folder)), sys.argv[1], Path(folder, "corpus")
    corpus.mkdir()
    for at, seed in enumerate(targets.seeds[name]):
        (corpus / str(at)).write_bytes(seed)
    limits = "-seed=1", "-rss_limit_mb=1024", "-timeout=10", "-max_len=4096"
    atheris.Setup([sys.argv[0], str(corpus), *limits, *sys.argv[2:]], getattr(targets, name))
    atheris.Fuzz()
