import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import pdgx
from pdgx.sequence.moments import gradient_at
from tests.sequence.files import SMALL, pulseq, read

ADC = "1 4 10000 0 0 0 0 0 0"


def test_set_comes_before_inc_in_either_order():
    assert pdgx.read_sequence(SMALL / "label_inc_then_set.seq").readouts.labels["LIN"].tolist() == [6, 6]
    assert pdgx.read_sequence(SMALL / "label_off.seq").readouts.labels["OFF"].tolist() == [1]


def test_labels_match_a_walk_through_the_blocks(tmp_path):
    random = np.random.default_rng(0)
    names, state, expected = ["LIN", "SLC", "REV"], np.zeros(3, int), []
    blocks, lists, rows = [], [], {1: [], 2: []}
    for block in range(1, 200):
        changes = [
            (random.integers(1, 3), label, random.integers(-3, 9))
            for label in random.integers(0, 3, random.integers(4))
        ]
        for position, (kind, label, value) in enumerate(changes, 1):
            rows[kind].append(f"{len(rows[kind]) + 1} {value} {names[label]}")
            lists.append(
                f"{len(lists) + 1} {kind} {len(rows[kind])} {len(lists) + 2 if position < len(changes) else 0}"
            )
        for kind, label, value in sorted(changes, key=lambda change: change[0]):
            state[label] = value + (state[label] if kind == 2 else 0)
        blocks.append(f"{block} 10 0 0 0 0 {block % 2} {len(lists) - len(changes) + 1 if changes else 0}")
        expected += [state.copy()] * (block % 2)
    extensions = ";".join([*lists, "extension LABELINC 2", *rows[2], "extension LABELSET 1", *rows[1]])
    labels = read(tmp_path, pulseq(blocks=";".join(blocks), adc=ADC, extensions=extensions)).readouts.labels
    np.testing.assert_equal(np.column_stack([labels[name] for name in names]), expected)


@pytest.mark.parametrize("quaternion", [(0.7071, 0, 0, 0.7071), (0.3, -1.2, 0.5, 0.9)])
def test_rotation_turns_only_its_own_block(tmp_path, quaternion):
    text = pulseq(
        blocks="1 20 0 1 2 3 0 0; 2 20 0 1 2 3 0 1; 3 20 0 1 2 3 0 0",
        trap="1 1000 20 60 20 0; 2 -700 30 50 30 70",
        gradients="3 300 300 300 1 2 0",
        extensions="1 7 1 0; extension ROTATIONS 7; 1 " + " ".join(map(str, quaternion)),
        shapes={1: [1, 1], 2: [0, 20]},
    )
    plain, turned, after = gradient_at(read(tmp_path, text), (np.arange(600) + 0.5) * 1e-6).reshape(3, 200, 3)
    assert_allclose(turned, Rotation.from_quat(np.roll(quaternion, -1)).apply(plain), atol=1e-8)
    assert_allclose(after, plain, atol=1e-8)
    if quaternion[1] == 0:
        assert_allclose(turned[:, :2], np.column_stack([-plain[:, 1], plain[:, 0]]), atol=1e-8)


def test_rf_shim():
    pulses = pdgx.read_sequence(SMALL / "rf_shim.seq").pulses
    assert_allclose(pulses.shims[pulses.shim[0]], [1, 1j], atol=1e-5)


def echo_time_file():
    extensions = "1 1 1 0; extension DELAYS 1; 1 0 -7840 2 TE"
    return pulseq(blocks="1 100 0 0 0 0 0 1; 2 4 0 0 0 0 1 0", adc=ADC, extensions=extensions)


@pytest.mark.parametrize(("values", "start"), [(None, 1e-3), ({"TE": 0.02}, 2.16e-3), ({"TE": 0.020012}, 2.17e-3)])
def test_soft_delay_moves_what_follows(tmp_path, values, start):
    assert read(tmp_path, echo_time_file(), soft_delays=values).readouts.start[0] == pytest.approx(start)


def test_soft_delay_columns_are_floats():
    assert pdgx.read_sequence(SMALL / "softdelay_float.seq", soft_delays={"TE": 0.01}).duration == pytest.approx(0.0199)
    assert pdgx.read_sequence(SMALL / "softdelay_sci.seq", soft_delays={"TR": 2}).duration == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"TE": 0.01}, "choose at least 0.01568 s"),
        ({"TR": 1.0}, "no soft delay 'TR'; its soft delays are 'TE'"),
        ({"TE": float("nan")}, "soft_delays.TE=nan"),
        ([0.02], "soft_delays"),
    ],
)
def test_unusable_soft_delays_are_refused(tmp_path, values, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        read(tmp_path, echo_time_file(), soft_delays=values)


def test_a_trigger_lengthens_an_old_block(tmp_path):
    text = pulseq(3, blocks="1 0 0 0 0 0 0 1", extensions="1 1 1 0; extension TRIGGERS 1; 1 2 1 100 2000")
    assert read(tmp_path, text).duration == pytest.approx(2.1e-3)


def test_unknown_extension_warns_unless_required(tmp_path):
    text = (SMALL / "required_unknown.seq").read_text()
    with pytest.raises(pdgx.PdgxError, match="RequiredExtensions names 'FOO'"):
        read(tmp_path, text)
    with pytest.warns(pdgx.PdgxWarning, match="unknown extension 'FOO'"):
        assert read(tmp_path, text.replace("RequiredExtensions FOO\n", "")).duration == pytest.approx(1e-4)
