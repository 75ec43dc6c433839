import json

import pytest

from pdgx import PdgxError, text


def test_brackets_in_strings_are_not_nesting(tmp_path):
    value = {'\\"[' * 200: "{" * 200 + "\\", "list": [[1]]}
    (tmp_path / "a.json").write_text(json.dumps(value))
    assert text.read_json(tmp_path / "a.json") == value


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"[" * 65 + b"]" * 65, "nested deeper than the limit of 64"),
        (b"{}\n{}", "2 JSON values"),
        (b'{"a": 1,\n "b" 2}', "line 2, column 6"),
        ("{}".encode("utf-16")[:-1], "broken UTF-16"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "a.json").write_bytes(data)
    with pytest.raises(PdgxError, match=message):
        text.read_json(tmp_path / "a.json")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "a.seq", "wb") as file:
        file.truncate(text.MAX_TEXT_BYTES + 1)
    with pytest.raises(PdgxError, match="larger than the limit"):
        text.read_text(tmp_path / "a.seq")
