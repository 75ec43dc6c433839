import numpy as np
import pytest

import pdgx
from pdgx import analysis, sequences
from pdgx.sequence.moments import moment_at
from pdgx.validation import bloch_magnetisation
from tests.physics.scenes import Script, spins, voxel

TALL = voxel(voxel_size=(2e-3, 2e-3, 1e-2))


def test_block_pulse_follows_rabi():
    response = analysis.pulse_response(sequences.flash(matrix=8, flip=120, hard_pulses=True), b1=0.9)
    nutation = 0.9 * 120 / 360 / 1e-4
    rate = np.hypot(nutation, response.frequencies)
    flipped = (nutation / rate * np.sin(np.pi * rate * 1e-4)) ** 2
    assert response.positions.tolist() == [0.0]
    assert response.refocusing[:, 0] == pytest.approx(flipped, abs=1e-4)
    assert response.longitudinal[:, 0] == pytest.approx(1 - 2 * flipped, abs=1e-4)


def test_selective_pulse_matches_isochromats():
    script = Script("one")
    script.excite(70, axis="y", position=4e-3, phase=0.7)
    sequence = script.sequence()
    response = analysis.pulse_response(sequence, -1, frequencies=[0.0, 300.0])
    assert response.direction == pytest.approx([0, 1, 0])
    assert response.positions[np.abs(response.transverse[0]).argmax()] == pytest.approx(4e-3, abs=2e-4)
    centre, end = sequence.pulses.centre[0], sequence.pulses.end[0]
    moment = np.diff(moment_at(sequence, np.array([centre, end]))[:, 1])
    for row, frequency in enumerate(response.frequencies):
        line = spins(np.outer(response.positions, [0, 1, 0]), b0=frequency)
        mx, my, mz = bloch_magnetisation(sequence, line, end)[0].T
        rewound = (mx + 1j * my) * np.exp(2j * np.pi * (moment * response.positions + frequency * (end - centre)))
        assert np.abs(response.transverse[row] - rewound).max() < 1e-4
        assert np.abs(response.longitudinal[row] - mz).max() < 1e-4


def test_fat_saturation_is_centred_on_fat():
    response = analysis.pulse_response(sequences.se_epi(matrix=8, fat_saturation=True), field_strength=1.5)
    assert response.frequencies[response.longitudinal.argmin()] == pytest.approx(-3.4 * 1.5 * 42.576, abs=4)


def test_hard_pulse_has_one_tap():
    taps = analysis.tap_spectrum(sequences.flash(matrix=8, hard_pulses=True), TALL)
    assert (taps.shifts.tolist(), taps.energy.tolist(), taps.period) == ([0], [1.0], None)


def test_taps_are_the_fourier_series_of_the_isochromats_rotation():
    script = Script("one")
    script.excite(40)
    script.sample()
    sequence, options = script.sequence(), {"tap_energy": 1e-6, "slice_padding": 2.5e-3, "rf_relaxation": False}
    taps = analysis.tap_spectrum(sequence, TALL, **options)

    # The columns of the rotation, with the precession before and after the pulse's centre taken out.
    points = len(taps.shifts) + 1
    z = ((np.arange(points) + 0.5) / points - 0.5) * 1e-2
    line, pulses = spins(np.outer(z, [0, 0, 1]), coils=None), sequence.pulses
    moments = np.diff(moment_at(sequence, np.array([0.0, pulses.centre[0], pulses.end[0]]))[:, 2])
    before, after = np.exp(2j * np.pi * np.outer(moments, z))
    energy = 0.0
    for across, along in ((before, 0 * z), (1j * before, 0 * z), (0 * before, 1 + 0 * z)):
        initial = np.column_stack([across.real, across.imag, along])
        mx, my, mz = bloch_magnetisation(sequence, line, pulses.end, initial=initial)[0].T
        rewound = (mx + 1j * my) * after
        energy += np.sum(np.abs(np.fft.fft([rewound.real, rewound.imag, mz]) / points) ** 2, axis=0) / 3

    assert taps.period == pytest.approx(1e-2)
    assert taps.energy[taps.retained] == pytest.approx(energy[taps.shifts[taps.retained]], rel=0.01)
    assert taps.energy[~taps.retained].sum() <= 1e-6
    assert taps.retained.sum() == pdgx.simulate(sequence, TALL, rf_model="taps", **options).report.sizes["taps"]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"pulse": 8}, "from -8 to 7"),
        ({"pulse": 0.5}, "whole number"),
        ({"direction": (0, 0, 0)}, "direction"),
        ({"positions": [[0.0]]}, "positions"),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(pdgx.PdgxError, match=words):
        analysis.pulse_response(sequences.flash(matrix=8), **keywords)
