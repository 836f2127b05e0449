"""One demand, saved in every way that the simulator reads."""

import gzip
import random
from datetime import UTC, datetime

import pytest

from xorcast.lab.traces._trace import read_trace
from xorcast.shared.runtime._errors import UserError

rng = random.Random(0)
DAY_S = 86_400
ROWS = [(1_700_006_400 + DAY_S * at, rng.randrange(1, 5), rng.randrange(1, 9)) for at in range(40)]


def lines(pattern, header="", stamp="", rows=ROWS):
    moments = (datetime.fromtimestamp(row[0], UTC).strftime(stamp) if stamp else row[0] for row in rows)
    return header + "".join(
        pattern.format(it, *row[1:]) + "\n" for it, row in zip(moments, rows, strict=True)
    )


CSV = lines("{},{},{}", "time,client,title\n")
TEXTS = {
    "tsv": lines("{2}\t{0}\t{1}", "Movie ID\tTimestamp\tUser\n"),
    "movielens": lines("{1},{2},4.5,{0}", "userId,movieId,rating,timestamp\n"),
    "colons": lines("{1}::00{2}::7::{0}"),
    "tabs": lines("{1}\t{2}\t3\t{0}"),
    "netflix": "".join(
        lines("{1},3,{0}", f"{title}:\n", "%Y-%m-%d", [row for row in ROWS if row[2] == title])
        for title in range(1, 9)
    ),
    "nginx": lines(
        '10.0.0.{1} - - [{0}] "GET /v/{2}.mp4?k=1 HTTP/1.1" 206 5 "-" "VLC"\n' * 2
        + '10.0.0.{1} - - [{0}] "GET /lost.mp4 HTTP/1.1" 404 5\n10.0.0.9 - - [{0}] "-" 400 0\n'
        + '10.0.0.{1} - - [{0}] "GET /style.css HTTP/1.1" 200 5',
        stamp="%d/%b/%Y:%H:%M:%S +0000",
    ),
    "shuffled": lines("{},{},{}", "time,client,title\n", rows=rng.sample(ROWS, len(ROWS))),
    "milliseconds": lines("{}000,{},{}", "time,client,title\n"),
    "days": lines("{},{},{}", "time,client,title\n", rows=[(it[0] / DAY_S + 25_569, *it[1:]) for it in ROWS]),
    "iso": lines("{},{},{}", "time,client,title\n", "%Y-%m-%dT01:00:00+01:00"),
    "american": lines("{},{},{}", "date,user,title\n", "%m/%d/%Y %I:%M %p"),
    "german": lines('{};{};"{}; Ä\n""x""";;', "sep=;\nDate;User;Title;;\n", "%d.%m.%y %H:%M")
    + ";;;;\n;;;;\n",
    "padded": lines(" {} , {} , {} ", "\n TIME , Client , Title \n"),
    "joined": lines("{},{},{}", "time,client,title\n", rows=ROWS[:9])
    + lines("{},{},{}", "time,client,title\n", rows=ROWS[9:]),
}


def read(tmp_path, data):
    (tmp_path / "trace").write_bytes(data.encode() if isinstance(data, str) else data)
    trace = read_trace(tmp_path / "trace")
    return trace.times_s.tolist(), trace.titles.tolist()


@pytest.mark.parametrize("name", TEXTS)
def test_every_format_gives_the_same_demand(tmp_path, name):
    expected = [row[0] for row in ROWS], [row[2] - 1 for row in ROWS]
    windows = TEXTS[name].replace("\n", "\r\n")
    for data in (
        TEXTS[name],
        gzip.compress(TEXTS[name].encode()),
        *(windows.encode(it) for it in ("utf-8-sig", "utf-16", "cp1252")),
        TEXTS[name].replace("\n", "\r").rstrip(),
    ):
        assert read(tmp_path, data) == expected


def test_viewings_at_one_time_take_an_order_that_is_not_the_files(tmp_path):
    rows = ["5,1,b\n", "5,2,a\n", "5,1,c\n"]
    assert read(tmp_path, "time,user,title\n" + "".join(rows)) == read(
        tmp_path, "time,user,title\n" + "".join(rows[::-1])
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        ("time,title\n", "no viewings"),
        ("1,2,3\n", "line 1: no column is called time"),
        ("time,video,file\n1,2,3\n", "line 1: 'video' and 'file' could each be the title"),
        ("time,title\n1,a\n2\n", "line 3: it has 1 field"),
        ("time,title\n1,a,b\n", "line 2: it has 3 field"),
        ("time,title\n1,a\n2,\n", "line 3: its 'title' is empty"),
        ('time,title\n1,"a\nb"\n2,"c\n3,d\n', "line 4: its quotes"),
        ("time,title\nsoon,a\n", "line 2: 'soon' is not a time"),
        ("time,title\n1.36503E+09,a\n", "line 2: .* has lost digits"),
        ("time,title\n1/1/2024,a\n3/4/2024,a\n", "line 3: nothing says whether the day or the month"),
        ("time,title\n13/1/2024,a\n1/13/2024,a\n", "line 3: .* order of line 2"),
        ("1::2::3::4\n1::2::3\n", "line 2: it is not user, title"),
        ("1:\n5,3\n", "line 2: it is neither"),
        (TEXTS["nginx"] + "error\n", "line 201: it is not in nginx's"),
        (gzip.compress(CSV.encode())[:-30], "cut short"),
        (b"PK\x03\x04", "workbook"),
        (CSV.encode("utf-16-le"), "line 1: it is not text"),
    ],
    ids=lambda it: it if isinstance(it, str) and len(it) < 50 else "",
)
def test_a_broken_trace_is_refused_with_the_line_and_the_cause(tmp_path, data, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, data)
