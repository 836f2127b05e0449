"""What `xorcast sim figures` writes."""

import csv


def check_gain_figure(folder, number):
    """The delay paper's figure of that number has its picture, and numbers for the three schemes."""
    assert (folder / f"fig{number}.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((folder / f"fig{number}.csv").read_text().splitlines()))
    assert {"first-fit", "best-fit", "best-fit, designed"} <= {row["series"] for row in rows}
    assert max(float(row["gain"]) for row in rows) > 2
