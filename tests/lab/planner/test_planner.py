import json

from xorcast.cli import main


def test_a_trace_of_several_days_gives_json_when_a_planned_policy_wins(tmp_path, capsys):
    """Of 20 titles, one has four viewings in five."""
    rows = (f"{1_700_000_000 + 600 * at},{0 if at % 5 else at // 5 % 20}\n" for at in range(600))
    (trace := tmp_path / "trace.csv").write_text("time,title\n" + "".join(rows))
    options = "--clients=2", "--bit-rate=200k", "--fraction=0.2", "--lookahead=2", f"--trace={trace}"
    assert main(["plan", "--json", *options]) == 0
    assert json.loads(capsys.readouterr().out)["policy"] in ("auto", "hoca", "heca")
