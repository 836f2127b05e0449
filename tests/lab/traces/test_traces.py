"""One demand, saved in every way that the simulator reads."""

import gzip
import json
import math
import random
from datetime import UTC, datetime

import pytest
from hypothesis import given, strategies as st

from xorcast.lab.traces import _lines
from xorcast.lab.traces._lines import LineError
from xorcast.lab.traces._times import parse_time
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
    "days": lines("{},{},{}", "date,client,title\n", rows=[(it[0] / DAY_S + 25_569, *it[1:]) for it in ROWS]),
    "iso": lines("{},{},{}", "time,client,title\n", "%Y-%m-%dT01:00:00+01:00"),
    "american": lines("{},{},{}", "date,user,title\n", "%m/%d/%Y %I:%M %p"),
    "german": lines('{};{};"{}; Ä\n""x""";;', "sep=;\nDate;User;Title;;\n", "%d.%m.%y %H:%M")
    + ";;;;\n;;;;\n",
    "compact dates": lines("{},{},{}", "time,client,title\n", "%Y%m%d"),
    "compact hours": lines("{},{},{}", "time,client,title\n", "%Y%m%d%H"),
    "compact minutes": lines("{},{},{}", "time,client,title\n", "%Y%m%d%H%M"),
    "compact times": lines("{},{},{}", "time,client,title\n", "%Y%m%d%H%M%S"),
    "compact times as floats": lines("{}.0,{},{}", "time,client,title\n", "%Y%m%d%H%M%S"),
    "compact milliseconds": lines("{},{},{}", "time,client,title\n", "%Y%m%d%H%M%S000"),
    "thousands": lines('"{:,}",{},{}', "time,client,title\n"),
    "month names": lines("{},{},{}", "time,client,title\n", "%d-%b-%y"),
    "spelt out": lines('"{}",{},{}', "time,client,title\n", "%A, %B %d, %Y %I:%M\xa0%p"),
    "mail": lines('"{}",{},{}', "time,client,title\n", "%a, %d %b %Y 05:30:00 +0530"),
    "date and time": lines("02:00:00+02:00,{},{},{}", "Time,Date,User,Title\n", "%Y-%m-%d"),
    "database": lines(
        "{1},{2},{0},never", "user_id,item_id,created_at,updated_at\n", "%Y-%m-%d %H:%M:%S UTC"
    ),
    "report": lines("{},{},{}", "Viewings\nMade on Monday,by the office\n\ntime,client,title\n"),
    "apache": lines(
        'tv.example:443 10.0.0.{1} - - [{0}] "GET /v/{2}.mkv HTTP/2.0" 200 5', stamp="%d/%b/%Y:%H:%M:%S +0000"
    ),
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
        *(windows.encode(it) for it in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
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
        (TEXTS["nginx"] + "error\n" * 200, "line 201: it is no request, nor are half"),
        (gzip.compress(CSV.encode())[:-30], "cut short"),
        (b"PK\x03\x04", "workbook"),
        (b"time,title\n1,\0a", "line 2: it is not text"),
        (b"\xfd7zXZ\0", "archive"),
        ("time,title\n" + "a" * 70_000, "line 2: it has 65,536 characters or more"),
        ("time,title\n20240101,a\n20240231,a\n20240301,a\n", "line 3: its time is not a date such as"),
        ("time,title\n20241301100000,a\n", "line 2: its time is not between 1973 and 2100"),
        ("time,title\n1700006400,a\n0,a\n", "line 3: its time is not between 1973 and 2100"),
        ("time,title\n2024-01-31,a\n7,a\n", "line 3: its time is not between 1973 and 2100"),
        ("time,title\n36000,a\n45000,a\n", "line 2: .* seconds or a spreadsheet's days; call the column"),
        ("date,title\n1,a\n", "line 2: '1' is not a date"),
        ('time,title\n"28,800",a\n', "line 2: .* thousands or a fraction"),
        ("seconds;title\n900;a\n28.800;a\n1.057.600;a\n", "line 3: the point .* thousands or a fraction"),
        ("Viewings\n\nhour,title\n1,a\n", "line 3: no column is called time"),
    ],
    ids=lambda it: it if isinstance(it, str) and len(it) < 50 else "",
)
def test_a_broken_trace_is_refused_with_the_line_and_the_cause(tmp_path, data, message):
    with pytest.raises(UserError, match=message):
        read(tmp_path, data)


def trace_of(tmp_path, text, encoding="utf-8"):
    (tmp_path / "trace").write_text(text, encoding)
    return read_trace(tmp_path / "trace")


@pytest.mark.parametrize(
    ("column", "first", "last", "warning"),
    [
        ("time", "28800", "57600", "seconds from its start"),
        ("time", "0", "28800", "seconds from its start"),
        ("time", "45322.5", "45322.8333333", "a spreadsheet's days"),
        ("time", "8:00:00", "16:00:00", ""),
        ("Time (s)", "36000", "64800", ""),
        ("seconds", "20240101", "20268901", ""),
        ("time", "20240101.0", "20240101080000.00", ""),
        ("time_ms", "1000", "28801000", ""),
        ("date", "45322.5", "45322.8333333", ""),
    ],
)
def test_eight_hours_are_eight_hours_and_a_guess_is_told(tmp_path, caplog, column, first, last, warning):
    times_s = trace_of(tmp_path, f"{column},title\n{first},a\n{last},a\n").times_s
    assert times_s[1] - times_s[0] == 8 * 3600
    assert [warning in it for it in caplog.messages] == [True] * bool(warning)


def test_a_number_that_looks_like_a_date_by_chance_stays_a_number(tmp_path):
    times_s = [20_240_000, 20_240_101, 20_245_000]
    assert (
        trace_of(tmp_path, "time,title\n" + "".join(f"{it},a\n" for it in times_s)).times_s.tolist()
        == times_s
    )


@given(st.text("0129 ,.:/-+'TZPMJan²٣", max_size=26))
def test_any_text_is_a_time_or_is_refused(text):
    try:
        moment = parse_time(text, 7)
    except LineError as error:
        moment = error
    assert str(moment).startswith("line 7: ") or not all(map(math.isnan, moment))


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("watch_percentage", ["100", "40", "10"]),
        ("% watched", ["100 %", "40,0%", "10%"]),
        ("Percent viewed", ["1", "0.4", "0.1"]),
        ("watch_ratio", ["3.5", "0.4", "0.1", "n/a", ""]),
    ],
)
def test_the_share_watched_is_read(tmp_path, column, cells):
    text = f"created_at;item_id;{column}\n" + "".join(f"2020-03-01;7;{it}\n" for it in cells)
    assert trace_of(tmp_path, text).watched == pytest.approx(0.5)
    assert trace_of(tmp_path, CSV).watched is None


@pytest.mark.parametrize(("name", "encoding"), [("Amélie", "cp1252"), ("Ame\u0301lie", "utf-8")])
def test_a_name_is_the_same_however_its_accents_were_saved(tmp_path, name, encoding):
    assert trace_of(tmp_path, f"date,title\n2024-01-31,{name}\n", encoding).names == ("Amélie",)


def test_a_code_page_is_named_in_a_warning(tmp_path, caplog):
    name = "Ирония судьбы или с лёгким паром"  # noqa: RUF001
    assert trace_of(tmp_path, f"date,title\n2024-01-31,{name}\n", "cp1251").names == (name,)
    assert "is taken to be cp1251" in caplog.text


@pytest.mark.parametrize("sample_bytes", range(22, 32))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_unicode_is_read_wherever_the_sample_ends(monkeypatch, tmp_path, sample_bytes, encoding):
    monkeypatch.setattr(_lines, "_SAMPLE_BYTES", sample_bytes)
    assert trace_of(tmp_path, "date,title\n2024-01-31,Amé東京\n", encoding).names == ("Amé東京",)


@pytest.mark.parametrize(
    ("paths", "titles"),
    [
        ("/v/a.mp4 /index.php /about /api/progress /f.woff /p.avif /v/a.ass /healthz / /a.zip", ["/v/a.mp4"]),
        ("/v/a/i.m3u8 /v/a/init.mp4 /v/a/enc.key /v/a/seg-0.mp4 /v/a/seg-1.mp4", ["/v/a"]),
        ("/a/all.m3u8 /a/720p/i.m3u8 /a/720p/0.ts /a/audio_en/0.aac /a/1080p/1.ts", ["/a"]),
        ("/a/video/avc1/1/seg-1.m4s /a/audio/und/mp4a/init.mp4 /a/stream.mpd", ["/a"]),
        ("/a/a.mpd /a/video_720p.mp4 /a/audio.mp4 /a/0001.webm", ["/a"]),
        ("/i.m3u8 /0.ts /1.ts", ["/"]),
        ("/v/mine.m3u8 /v/x/0.ts /v/y/0.ts /v/Lesson%201.mp4", ["/v/Lesson 1.mp4", "/v/x", "/v/y"]),
        ("/v/1917.mp4 /v/2012.mp4 /v/Initial%20D.mkv", ["/v/1917.mp4", "/v/2012.mp4", "/v/Initial D.mkv"]),
        ("/%C3%A9.mp4 /\\xC3\\xA9.mp4 /e%CC%81.mp4?t=1 http://tv.example//%C3%A9.mp4", ["/é.mp4"]),
    ],
)
def test_an_access_log_has_one_viewing_for_each_film(tmp_path, paths, titles):
    entry = '2001:db8::1 - - [01/Jan/2024:10:00:00 +0000] "GET {} HTTP/1.1" 200 5 "-" "x"\n'
    trace = trace_of(tmp_path, "".join(map(entry.format, paths.split())) + entry[:30])
    assert (list(trace.names), len(trace.titles)) == (titles, len(titles))


def test_a_path_with_no_suffix_is_a_video_if_it_is_large_or_read_in_ranges(tmp_path):
    entry = '10.0.0.1 - - [01/Jan/2024:10:00:00 +0000] "GET /{} HTTP/1.1" {}\n'
    text = "".join(entry.format(*it) for it in [("a", "206 9"), ("b", "200 90000000"), ("c", "200 9000")])
    assert trace_of(tmp_path, text).names == ("/a", "/b")


@pytest.mark.parametrize("rows", ["seconds,title\n28.800,a\n1.250,a", "seconds;title\n28.800;a\n1.25;a"])
def test_a_point_marks_a_fraction_where_the_delimiter_or_another_row_says_so(tmp_path, rows):
    (tmp_path / "trace.csv").write_text(rows)
    assert read_trace(tmp_path / "trace.csv").times_s.tolist() == [1.25, 28.8]


def request_lines(line_of, targets):
    return "".join(f"{line_of(at, target)}\n" for at, target in enumerate(targets))


def nginx_line(at, target):
    return f'192.0.2.{at} - - [01/Jun/2024:12:{at:02}:00 +0000] "GET {target} HTTP/1.1" 206 900 "-" "VLC"'


def caddy_line(at, target):
    request = {
        "remote_ip": f"192.0.2.{at}",
        "method": "GET",
        "uri": target,
        "headers": {"Range": ["bytes=0-"]},
    }
    return json.dumps(
        {"level": "info", "ts": 1717243200.25 + 60 * at, "request": request, "status": 206, "size": 900}
    )


def s3_line(at, target):
    time = f"[01/Jun/2024:12:{at:02}:00 +0000]"
    request = f'REST.GET.OBJECT {target[1:]} "GET {target} HTTP/1.1" 206 - 900 5000'
    return f'79a5 films {time} 192.0.2.{at} - 3E57 {request} 7 6 "-" "VLC" -'


@pytest.mark.parametrize("line_of", [nginx_line, caddy_line, s3_line])
def test_each_servers_log_gives_its_titles_and_a_stray_line_only_a_warning(tmp_path, caplog, line_of):
    lines = request_lines(line_of, ["/a.mp4", "/b.mp4?token=1", "/style.css", "/b.mp4?token=2", "/c.mp4"])
    error = "2024/06/01 14:10:00 [warn] 29#29: *7 an upstream reply was put in a temporary file\n"
    for text in lines, error + lines, lines.replace("\n", f"\n{error}", 1):
        caplog.clear()
        trace = trace_of(tmp_path, text)
        assert (trace.names, len(trace.titles), trace.client_count) == (("/a.mp4", "/b.mp4", "/c.mp4"), 4, 4)
        assert ["passed over 1 line" in message for message in caplog.messages] == [True] * (error in text)


def test_a_query_names_the_title_only_where_the_path_does_not(tmp_path):
    targets = (
        "/stream?id=1&t=5",
        "/stream?t=6&id=1",
        "/stream?id=2",
        "/get.php?file=c.mp4",
        "/films/d?token=9",
    )
    names = trace_of(tmp_path, request_lines(nginx_line, targets)).names
    assert names == ("/films/d", "/get.php?file=c.mp4", "/stream?id=1", "/stream?id=2")


def test_a_no_break_space_makes_no_other_title_or_site(tmp_path):
    trace = trace_of(
        tmp_path,
        "time,site,title\n1717243200,s 0,Film a\n1717243800,s\xa00,Film\xa0a\n1717243900,s 0,B\xa0c\n",
    )
    assert (trace.names, trace.client_count) == (("B\xa0c", "Film a"), 1)
