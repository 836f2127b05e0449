"""Subtitles as people write and save them."""

import html
import re

import pytest
from hypothesis import given, strategies as st

from xorcast.player_proxy.web._subtitles import SubtitleError, to_webvtt

FRENCH = "Où est la bibliothèque ? Elle est fermée, désolé. Ça rouvrira à Noël, après les fêtes."
SUBRIP = "1\n00:00:01,000 --> 00:00:02,500\nOù ?\n\n2\n00:00:03,000 --> 00:00:04,000\n42\n\n"
WEBVTT = "WEBVTT\n\n00:00:01.000 --> 00:00:02.500\nOù ?\n\n00:00:03.000 --> 00:00:04.000\n42\n"
ASS = (
    "[Script Info]\n[V4+ Styles]\nFormat: Name, Italic\nStyle: Plain,0\nStyle: Thought,-1\n[Events]\n"
    "Format: Layer, Start, End, Style, Text\nDialogue: 0,0:00:01.00,0:00:02.50,Plain,Où ?\n"
    "Comment: 0,0:00:01.00,0:00:02.50,Plain,no\nDialogue: 0,0:00:03.00,0:00:04.00,Plain,42\n"
)


def subrip(*texts):
    return "".join(
        f"{at + 1}\n00:00:{at:02},000 --> 00:00:{at:02},900\n{it}\n\n" for at, it in enumerate(texts)
    )


def convert(text, path=""):
    return to_webvtt(text.encode(), path)[0]


def cues(webvtt):
    return [block.partition("\n")[2] for block in webvtt.rstrip("\n").split("\n\n")[1:]]


@pytest.mark.parametrize("text", [SUBRIP, WEBVTT, ASS], ids=["SubRip", "WebVTT", "ASS"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n", " \n"])
def test_every_format_and_way_of_saving_gives_the_same(text, newline):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252":
        webvtt, code_page = to_webvtt(text.replace("Où ?", FRENCH).replace("\n", newline).encode(encoding))
        assert (webvtt, bool(code_page)) == (WEBVTT.replace("Où ?", FRENCH), encoding == "cp1252")


@pytest.mark.parametrize(
    "text",
    [
        SUBRIP.replace(",", "."),
        SUBRIP.replace("00:00:0", "0:0:").replace(",000", "").replace(",500", ",5"),
        SUBRIP.replace(" --> ", "->"),
        SUBRIP.replace("\n\n", "\n"),
        SUBRIP.replace("\n", "\n\n"),
        SUBRIP.replace("1\n", "").replace("\n2\n", "\n"),
        SUBRIP.replace("\n2\n", "\n\ufeff2\n") + "\x1a",
        SUBRIP.replace(",500", ",500  X1:40 X2:600 Y1:20 Y2:50"),
        "".join(f"{it}\n\n" for it in reversed(SUBRIP.split("\n\n"))),
        "Made by a club\n\n" + SUBRIP,
        "WEBVTT\n\n" + SUBRIP,
        WEBVTT.removeprefix("WEBVTT"),
        WEBVTT.replace("00:00:", "00:").replace("\n\n", "\n\nNOTE a remark\n\nname\n"),
        ASS.replace("Layer, Start, End", "Marked,End,START")
        .replace("0,0:00:01.00,0:00:02.50", "0,0:00:02.50,0:00:01.00")
        .replace("3.00,0:00:04", "4.00,0:00:03"),
        "Dialogue: 0,0:00:01.00,0:00:02.50,,,0,0,0,,Où ?\nDialogue: 0,0:00:03.00,0:00:04.00,,,0,0,0,,42",
        "[10][25]Où ?\n[30][40]42\n",
    ],
)
def test_loose_ways_of_writing_give_the_same(text, caplog):
    assert (convert(text), caplog.messages) == (WEBVTT, [])


@pytest.mark.parametrize(
    "text",
    [
        "I <3 you, really",
        "if a < b and c > d",
        "a <b and c> d",
        "Turn left --> then right",
        "Open\n10:30 --> 11:00",
        "At 10:30:00 --> go\n10:30:00 -> stop",
        "R&D; Q&A {aside} C:\\new",
        "<script>alert(1)</script><img src=x onerror=alert(1)>",
        "Dialogue: a play, 2 acts",
    ],
)
@pytest.mark.parametrize("header", ["", "WEBVTT\n\n"])
def test_signs_are_shown_as_text(text, header):
    assert cues(convert(header + subrip(text, "next"))) == [html.escape(text, quote=False), "next"]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (subrip('<I>a</I> <font color="#f00">b</font><br>c &amp; d'), "<i>a</i> b\nc &amp; d"),
        (subrip("{\\i1}a\n\nb"), "<i>a\nb</i>"),
        (subrip("<i>a<b>b</i>c</b>"), "<i>a<b>b</b></i><b>c</b>"),
        ("WEBVTT\n\n" + subrip("<v Zoé><c.red>a</c><00:00:00.500>b"), "<v Zoé><c.red>a</c><00:00:00.500>b"),
        (ASS.replace("Où ?", "Hello, world"), "Hello, world"),
        (ASS.replace("Où ?", r"{\blur2\b1}a{\b0}\N\N<b>{remark}"), "<b>a</b>\n&lt;b&gt;"),
        (ASS.replace("Plain,Où ?", "Thought,a"), "<i>a</i>"),
        (ASS.replace("Où ?", r"{\p1}m 0 0 l 9 9"), "42"),
    ],
)
def test_styles_are_kept_and_other_markup_is_not_shown(text, shown):
    assert cues(convert(text))[0] == shown


def test_places_and_style_sheets_are_kept():
    text = WEBVTT.replace(".500", ".500 line:10% align:start").replace("\n\n", "\n\nSTYLE\n::cue {}\n\n", 1)
    assert convert(text) == text
    assert convert(SUBRIP.replace("Où", "{\\an8}Où")) == WEBVTT.replace(".500", ".500 line:0")


def test_a_cue_that_ends_before_it_starts_lasts_until_the_next():
    assert convert(SUBRIP.replace("02,500", "00,000")) == WEBVTT.replace("02.500", "03.000")


@pytest.mark.parametrize(
    "times",
    [
        "00:00:01:000 --> 00:00:01,900",
        "00:00:O1,000 --> 00:00:01,900",
        "00:00:01,000 -->",
        "00:00:01,000 00:00:01,900",
        "00.00.01,000 --> 00.00.01,900",
    ],
)
def test_a_broken_time_costs_one_cue_and_gets_one_warning_with_its_line(times, caplog):
    text = subrip("one", "two", "three").replace("00:00:01,000 --> 00:00:01,900", times)
    assert [cues(convert(text, f"{times}.srt")) for _ in range(2)] == [["one", "three"]] * 2
    assert [it.startswith(f"'{times}.srt': ") and "at line 6;" in it for it in caplog.messages] == [True]


def test_a_broken_event_costs_one_cue(caplog):
    assert cues(convert(ASS.replace("0:00:02.50", "soon"), "broken event.ass")) == ["42"]
    assert "at line 8;" in caplog.text


SAYINGS = [
    ("es", "cp1252", "¿Dónde está el niño? ¡Aquí!"),
    ("pt-BR", "cp1252", "A construção não começou. Atenção à estação!"),
    ("fre", "cp1252", "Où est le garçon ? Très tôt, ma sœur."),
    ("it", "cp1252", "Perché è così? Non può più venire in città, però arriverà lunedì."),
    ("German", "cp1252", "Schöne Grüße, Männer…"),
    ("pl", "cp1250", "Proszę, weź książkę i usiądź, żółwiu. Coś się stało?"),
    ("pl", "iso8859_2", "Proszę, weź książkę i usiądź, żółwiu. Coś się stało?"),
    ("cs", "cp1250", "Příliš žluťoučký kůň úpěl ďábelské ódy."),
    ("hu", "cp1250", "Először is köszönöm, gyönyörű."),
    ("sr", "cp1250", "Hoćeš li doći večeras? Možda, đaku."),
    ("sr", "cp1251", "Хоћеш ли доћи вечерас? Можда ћемо ићи заједно на реку."),
    ("tr", "cp1254", "Teşekkür ederim, çok iyiyim. Yağmur yağıyor."),  # noqa: RUF001
    ("ru", "cp1251", "Я не знаю, что он хотел этим сказать. Пойдём домой."),
    ("ru", "koi8_r", "Я не знаю, что он хотел этим сказать. Пойдём домой."),
    ("el", "cp1253", "Δεν ξέρω τι ήθελε να πει. Άντε, πάμε σπίτι."),  # noqa: RUF001
    ("he", "cp1255", "אני לא יודע מה הוא רצה להגיד. בוא נלך הביתה."),
    ("ar", "cp1256", "لا أعرف ماذا أراد أن يقول. لنذهب إلى البيت."),
    ("ja", "cp932", "彼が何を言いたかったのか分からない。家に帰ろう。"),
    ("ko", "cp949", "그가 무슨 말을 하려고 했는지 모르겠어요. 집에 가자."),
    ("zh", "gb18030", "我不知道他想说什么。我们回家吧。"),
    ("zh_TW", "cp950", "我不知道他想說什麼。我們回家吧。"),
]


@pytest.mark.parametrize(
    ("language", "code_page", "saying"), SAYINGS, ids=[f"{a} {b}" for a, b, _ in SAYINGS]
)
def test_a_code_page_is_told_by_the_letters(language, code_page, saying):
    text, guess = to_webvtt(subrip(saying, saying).encode(code_page))
    assert (cues(text), bool(guess)) == ([saying] * 2, True)


def test_a_language_in_the_name_of_the_film_is_not_that_of_its_subtitles():
    data = f"1\n00:00:00,000 --> 00:00:11,000\n{FRENCH}\n".encode("cp1252")
    assert cues(to_webvtt(data, "Tracks/A.Lesson.In.Greek.srt")[0]) == [FRENCH]


def test_utf8_with_a_stray_byte_keeps_its_cues_and_is_told_as_a_guess():
    text, guess = to_webvtt(subrip("Où ?", "CafX", "plain").encode().replace(b"X", b"\xe9"))
    assert (len(cues(text)), cues(text)[2], bool(guess)) == (3, "plain", True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b"", "not SubRip"),
        (lambda: bytes(range(256)) * 9, "not SubRip"),
        (lambda: b"{10}{25}Hello\n", "gives no frame rate"),
        (lambda: subrip("a" * 10_001).encode(), "too long, at line 2"),
        (lambda: subrip("a").encode() * 200_001, "more than 200,000 cues"),
        (lambda: bytes(17 << 20), "larger than 16 MiB"),
    ],
)
def test_what_cannot_be_shown_is_refused_with_the_cause(make, cause):
    with pytest.raises(SubtitleError, match=cause):
        to_webvtt(make())


@given(
    st.sampled_from([SUBRIP, WEBVTT, ASS]),
    st.integers(0, 250),
    st.integers(0, 9),
    st.lists(
        st.sampled_from([*"09-,:\n<>{}\\&", "-->", "<i>", "</v>", "&#10;", "&#13;", r"\N", "{\\p1}"]),
        max_size=5,
    ),
)
def test_a_mutated_file_gives_sound_webvtt_or_is_refused(text, at, removed, inserted):
    try:
        webvtt = convert(text[:at] + "".join(inserted) + text[at + removed :])
    except SubtitleError:
        return
    for block in webvtt.rstrip("\n").split("\n\n")[1:]:
        assert re.fullmatch(r"\d+:\d\d:\d\d\.\d{3} --> \d+:\d\d:\d\d\.\d{3}(\n(?!.*-->).+)+", block)
