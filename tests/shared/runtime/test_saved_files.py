"""Token files and state files, as editors save them."""

from pathlib import Path

import pytest
from hypothesis import given, strategies as st

from xorcast.shared import StateFolder, UserError, Versioned, guard_formulas, read_token, unguard_formulas


class Named(Versioned, frozen=True):
    name: str


STATE = '{\n"format": 1,\n"name": "école"\n}\n'
SAVES = {
    **{it: lambda text, it=it: text.encode(it) for it in ("utf-8-sig", "utf-16-le", "utf-16-be", "utf-32")},
    "two marks": lambda text: f"\ufeff{text}".encode("utf-8-sig"),
    "DOS": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
}


def read_state(folder, data):
    (folder / "state.json").write_bytes(data)
    return StateFolder(folder, "server", "state", "--state-dir").read("state.json", Named, 1)


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_a_file_saved_another_way_reads_the_same(tmp_path, save):
    (tmp_path / "token").write_bytes(save("secret\n"))
    assert read_token(tmp_path / "token") == "secret"
    assert read_state(tmp_path, save(STATE)) == Named(1, "école")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (STATE.encode("cp1252"), "line 3 is not UTF-8"),
        (STATE.replace('e"\n', 'e",\n').encode(), "trailing comma in object, at line 4"),
        (STATE.replace("1", '"1"').encode(), r"Expected `int`, got `str` - at `\$.format`"),
    ],
)
def test_a_state_file_that_was_edited_badly_is_refused_with_the_place_and_kept(tmp_path, data, cause):
    with pytest.raises(UserError, match=cause):
        read_state(tmp_path, data)
    assert (tmp_path / "state.json").read_bytes() == data


@pytest.mark.parametrize("data", [b"", bytes(41), b"{" + bytes(40), STATE.encode()[:9] + bytes(30)])
def test_a_state_file_that_a_crash_left_with_zeros_starts_anew(tmp_path, data):
    assert read_state(tmp_path, data) is None


def test_a_token_file_without_end_is_refused():
    with pytest.raises(
        UserError, match=r"^/dev/zero is over 32 KiB, too long for a token; check --token-file$"
    ):
        read_token(Path("/dev/zero"))


@given(st.text("a;\t\n'\" =+-@"))
def test_a_guarded_name_has_no_formula_and_can_be_had_back(name):
    cells = guard_formulas(name).replace("\t", ";").replace("\n", ";").split(";")
    assert not any(cell.lstrip('" ').startswith(tuple("=+-@")) for cell in cells)
    assert unguard_formulas(guard_formulas(name)) == name
