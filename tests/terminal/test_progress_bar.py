"""Progress as it is printed where there is no terminal."""

from xorcast.terminal import ProgressBar


def test_an_end_is_told_once(capsys):
    bar = ProgressBar("Scanning")
    for done_mb in 1, 1, 2:
        bar.update(done_mb * 10**6, done_mb * 10**6)
    assert capsys.readouterr().err == "Scanning: 100% of 1.0 MB\nScanning: 100% of 2.0 MB\n"
