import random
import re

import pytest

import pdgx
from tests.sequence.files import assert_same, every_feature, old_file, raw_list, read

FILES = {"Pulseq 1.5": every_feature(), "Pulseq 1.3": old_file(), "gammaSTAR": raw_list()}
SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1": lambda text: (
        text.replace("A test", "Müller, 10 µs").replace('"rf_id"', '"é": 1, "rf_id"').encode("latin-1")
    ),
    "tabs": lambda text: text.replace(" ", "\t"),
    "blanks": lambda text: "\n\n  " + text.replace("\n", " \t\n  "),
    "blank lines": lambda text: text.replace("\n", "\n\n"),
    "no last newline": str.rstrip,
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", FILES)
def test_files_as_people_save_them(tmp_path, kind, saved):
    assert_same(read(tmp_path, SAVED[saved](FILES[kind]), "mon écho 1.SEQ"), read(tmp_path, FILES[kind]))


def test_comments_anywhere_and_a_lettered_revision(tmp_path):
    text = every_feature().replace("revision 0", "revision 1post1").replace("\n", " # [RF] 1\n# extension X 1\n")
    assert_same(read(tmp_path, text), read(tmp_path, every_feature()))


WORDS = ["0", "1", "2", "3", "-1", "0.5", "1e9", "4000000000", "1e15", "-1e15", "1e-300", "1e400", "NaN", "x", "", "\n"]
WORDS += ["null", "true", "{}", "[]", '"a"', "9" * 5000, "[RF]", "extension", "shape_id 1", "\0"]


def mutate(text, chance):
    for _ in range(chance.choice([1, 1, 2, 3])):
        lines, action = text.split("\n"), chance.random()
        words = list(re.finditer(r"[\w.+-]+", text))
        if action < 0.7 and words:
            word = chance.choice(words)
            text = text[: word.start()] + chance.choice(WORDS) + text[word.end() :]
        elif action < 0.8:
            text = text[: chance.randrange(len(text) + 1)]
        else:
            lines[chance.randrange(len(lines))] = chance.choice(["", chance.choice(lines)])
            text = "\n".join(lines)
    return text


@pytest.mark.filterwarnings("ignore::pdgx.PdgxWarning")
@pytest.mark.parametrize("kind", FILES)
def test_mutated_files_give_a_sound_sequence_or_a_one_line_refusal(tmp_path, kind):
    chance, refusals = random.Random(kind), []
    for _ in range(1000):
        try:
            sequence = read(tmp_path, mutate(FILES[kind], chance))
        except pdgx.PdgxError as error:
            refusals.append(str(error))
        else:
            assert pdgx.read_sequence(sequence) is sequence
    assert 100 < len(refusals) < 980
    assert all("test.seq" in message and "\n" not in message for message in refusals)


def test_what_is_no_sequence(tmp_path):
    for source, message in [(tmp_path / "none.seq", "no such file"), (tmp_path, "folder"), (3, "not a sequence")]:
        with pytest.raises(pdgx.PdgxError, match=message):
            pdgx.read_sequence(source)


def test_settings_are_never_ignored(tmp_path):
    with pytest.raises(pdgx.PdgxError, match="fm_sign has no effect on Pulseq"):
        read(tmp_path, every_feature(), fm_sign=-1)
    with pytest.raises(pdgx.PdgxError, match="soft_delays has no effect on a gammaSTAR"):
        read(tmp_path, raw_list(), soft_delays={"TE": 0.1})
    with pytest.raises(pdgx.PdgxError, match="already read"):
        pdgx.read_sequence(read(tmp_path, every_feature()), soft_delays={"TE": 0.1})
    with pytest.raises(pdgx.PdgxError, match="rf_reference='middle'"):
        read(tmp_path, raw_list(), rf_reference="middle")
