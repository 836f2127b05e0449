"""Whatever else may be guessed, UTF-8 is read as UTF-8."""

import pytest
from hypothesis import given, settings, strategies as st

from xorcast.shared import decode_text, detect_encoding

# Zeros between letters are how UTF-16 looks, and the other two are marks that decoding drops.
CHARACTERS = st.characters(codec="utf-8", exclude_characters="\0\x1a\ufeff")


def readings(text):
    data = text.encode()
    return {decode_text(data), decode_text(data, encoding=detect_encoding(data))}


@settings(max_examples=500)
@given(st.text(CHARACTERS, max_size=12))
def test_short_utf8_is_never_misread(text):
    assert readings(text) == {text}


@pytest.mark.parametrize(
    "text",
    [
        pytest.param("abc+/v8AAA-", id="like UTF-7"),
        pytest.param("x~{<:Ky~}", id="like HZ"),
        pytest.param("\x1b$Bab\x1b(B", id="like ISO-2022"),
        pytest.param("GIF89a é", id="like a picture"),
        pytest.param('<?xml version="1.0" encoding="windows-1252"?><a>é</a>', id="declared as another"),
        pytest.param("C:\\a ~ " * 20 + "\x07", id="with a control character"),
        pytest.param("plain\n" * 100_000 + "é", id="one late accent"),
    ],
)
def test_utf8_that_looks_like_something_else_is_not_misread(text):
    assert readings(text) == {text}
