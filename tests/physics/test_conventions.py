"""Signs, frames and units, where simulators tend to go wrong."""

import math
from dataclasses import replace

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import plateau
from pdgx.sequences._parts import select
from pdgx.sequences._pulses import adiabatic_pulse, block_pulse, cell_times, sinc_pulse
from tests.physics.scenes import GRAPHS, REFERENCE, RESOLVED, Script, cloud, error, spins, tissues, voxel

everyone = pytest.mark.parametrize("solve", [REFERENCE, *GRAPHS], ids=str)
resolved = pytest.mark.parametrize("solve", RESOLVED, ids=str)
CENTRE = (0.0, 0.0, 0.0)


def after(*blocks, phase=0.0):
    """The blocks, then one sample."""
    script = Script()
    for events in blocks:
        script.block(*events)
    script.sample(phase)
    return script


@everyone
@pytest.mark.parametrize(("rf", "adc"), [(0.0, 0.0), (0.5, 0.5), (0.5, 0.0), (0.0, 0.5)])
def test_rf_and_receiver_phase(solve, rf, adc):
    signal = solve(after([block_pulse(90, phase=rf)], phase=adc), spins())
    assert error(signal, [[np.exp(1j * (adc - rf))]]) <= solve.tolerance


@everyone
def test_phase_in_the_shape_counts_as_in_the_offset(solve):
    pulse = sinc_pulse(90, 0.5e-3)
    signal = solve(after([replace(pulse, samples=pulse.samples * np.exp(0.5j))]), spins())
    assert error(signal, [[np.exp(-0.5j)]]) <= solve.tolerance


@everyone
def test_b1_counts_as_the_pulse_and_coils_as_they_are(solve):
    phantom = spins(b1=0.5 * np.exp(0.3j), pd=0.8, coils=[[2j], [1.0]])
    expected = 0.8 * math.sin(np.pi / 4) * np.exp(-0.3j) * np.array([[2j, 1.0]])
    assert error(solve(after([block_pulse(90)]), phantom), expected) <= solve.tolerance


@everyone
@pytest.mark.parametrize("axis", range(3))
def test_a_gradient_and_off_resonance_turn_the_same_way(solve, axis):
    script = Script()
    script.kick(90)
    script.block(plateau("xyz"[axis], 1e4, 8e-3), Adc(16, 0.5e-3, delay=10e-6))
    signal = solve(script, spins([0.01 * np.eye(3)[axis], CENTRE], b0=[0.0, 100.0]))
    time = (np.arange(16) + 0.5) * 0.5e-3
    # The gradient acts from the middle of its ramp; off-resonance from the centre of the kick, 10 µs earlier.
    expected = np.exp(-2j * np.pi * 100 * (time[:, None] + [5e-6, 15e-6]))
    assert error(signal, expected) <= solve.tolerance + (solve.model != "hard") * 2e-4


@everyone
def test_an_inverse_fft_puts_a_point_on_its_own_side(solve):
    sequence = sequences.flash(matrix=8, fov=0.08, flip=5, hard_pulses=True)
    kspace = solve(sequence, voxel().replace(positions=[[0.02, -0.01, 0.0]]))[:, 0].reshape(8, 8)
    image = np.abs(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace))))
    assert np.unravel_index(image.argmax(), image.shape) == (4 - 1, 4 + 2)


@everyone
def test_shims_add_to_the_phase_of_the_b1_maps(solve):
    phantom = spins([CENTRE, CENTRE], b1=[[1, 1], [1j, -1j]])
    signal = solve(after([block_pulse(30, shim=(1, -1j))]), phantom)
    assert error(signal, [[math.sin(np.pi / 3), 0.0]]) <= solve.tolerance


@resolved
def test_an_rf_offset_counts_its_phase_from_the_start_of_the_shape(solve):
    selection = select(90, 5e-3)
    assert selection.gradient.values[1] == pytest.approx(4e5)

    def signal(frequency, phase, z):
        script = Script()
        script.block(replace(selection.pulse, frequency=frequency, phase=phase), selection.gradient)
        script.dephase(selection.rephasing, "z")
        script.sample()
        return solve(script, spins([(0, 0, z), (0, 0, z + 2e-3)]))

    centred = signal(0.0, 0.0, 0.0)
    assert error(centred[:, 0], [1.0]) <= 2 * solve.tolerance
    assert error(signal(4250, -2 * np.pi * 4250 * 1e-3, 10.625e-3), centred) <= 2 * solve.tolerance
    assert error(signal(4250, 0.0, 10.625e-3), -1j * centred) <= 2 * solve.tolerance


@resolved
def test_an_rf_offset_equals_a_modulated_shape(solve):
    pulse, phantom = sinc_pulse(60), spins([CENTRE] * 3, b0=[1500.0, 2200.0, -1500.0])
    modulated = pulse.samples * np.exp(2j * np.pi * 1500 * (cell_times(2e-3) + 1e-3))
    offset = solve(after([replace(pulse, frequency=1500.0)]), phantom)
    assert abs(offset[0, 0]) == pytest.approx(math.sin(np.pi / 3), abs=2 * solve.tolerance)
    assert error(solve(after([replace(pulse, samples=modulated)]), phantom), offset) <= 2 * solve.tolerance


@everyone
def test_an_adc_offset_follows_a_spin_at_that_frequency(solve):
    script = Script()
    script.kick(90)
    script.block(Adc(4, 250e-6, delay=100e-6, frequency=1000.0))
    signal = solve(script, spins(b0=1000.0))
    assert error(signal, np.full((4, 1), signal[0, 0])) <= 2 * solve.tolerance
    assert np.angle(signal[0, 0]) == pytest.approx(-2 * np.pi * 1000 * 105e-6, abs=3e-3)


@resolved
@pytest.mark.parametrize(("field_strength", "hertz"), [(3.0, -440.6616), (1.5, -220.3308)])
def test_ppm_follow_the_field_strength(solve, field_strength, hertz):
    script = Script()
    script.block(block_pulse(90, 10e-3).tuned(ppm=-3.45))
    script.block(Adc(4, 1e-3))
    phantom = spins([CENTRE] * 2, b0=[hertz, 0.0], chemical_shift=[0.0, -3.45])
    expected = np.exp(-2j * np.pi * hertz * (5e-3 + (np.arange(4) + 0.5) * 1e-3))
    signal = solve(script, phantom, field_strength=field_strength)
    assert error(signal, np.column_stack([expected] * 2)) <= solve.tolerance


@resolved
def test_an_adiabatic_pulse_inverts_whatever_its_area(solve):
    pulse = adiabatic_pulse()
    assert 360e-6 * abs(pulse.samples.sum()) == pytest.approx(353.7, abs=0.1)
    script = Script()
    script.block(pulse)
    script.dephase(4000)
    script.kick(30)
    script.sample()
    b1 = np.array([1.0, 0.8, 1.2])
    mz = solve(script, spins([CENTRE] * 3, b1=b1, voxel_shape="box"))[0] / np.sin(np.pi / 6 * b1)
    assert mz[0] == pytest.approx(-0.9996, abs=1e-4 + 2 * solve.tolerance)
    assert np.all(mz.real < -0.995 + 2 * solve.tolerance)


@resolved
def test_a_pulse_selects_only_under_its_gradient(solve):
    selection, phantom = select(90, 5e-3), spins([CENTRE, (0, 0, 0.02)])
    undo = selection.gradient.scaled(-1)
    together = solve(after(selection.at(), [undo.scaled(0.5)]), phantom)
    assert together[0] == pytest.approx([1.0, 0.0], abs=1e-3 + solve.tolerance)
    apart = solve(after([selection.pulse], [selection.gradient], [undo]), phantom)
    assert error(apart, [[1.0, 1.0]]) <= solve.tolerance


@resolved
def test_a_slice_in_a_voxel_twice_as_thick_gives_half(solve):
    script = Script()
    script.excite(2, 5e-3)
    script.sample()
    signal = solve(script, spins(voxel_shape="box", voxel_size=(2e-3, 2e-3, 10e-3)))
    # At small angles the area under the profile is the pulse's peak over the gradient.
    share = sinc_pulse(2).samples.max() / 4e5 / 10e-3 * 2 * np.pi
    assert share / math.radians(2) == pytest.approx(0.5, abs=0.01)
    assert error(signal, [[share]]) <= 1e-3 + solve.tolerance


def echo_train(uses):
    script = Script()
    script.kick(90, use=uses[0])
    script.dephase(300)
    script.sample()
    for use in uses[1:]:
        script.kick(60, np.pi / 2, use=use)
        script.sample()
        script.dephase(500)
        script.sample()
    return script


@everyone
@pytest.mark.parametrize("uses", ["eee", "uuu", "sip"])
def test_use_never_changes_the_signal(solve, uses):
    assert error(solve(echo_train(uses), voxel()), solve(echo_train("err"), voxel())) <= 2 * solve.tolerance


def test_a_refocusing_pulse_of_any_angle_negates_k():
    kspace = pdgx.simulate(echo_train("err").sequence(), voxel()).kspace
    assert kspace[:, 0] == pytest.approx([300, -300, 200, -200, 300])


@everyone
@pytest.mark.parametrize("axis", "xyz")
def test_a_box_voxel_dephases_as_a_sinc(solve, axis):
    script = Script()
    script.kick(90)
    for _ in range(3):
        script.dephase(500, axis)
        script.sample()
    signal = solve(script, spins(voxel_shape="box", voxel_size=1e-3))
    assert error(signal[:, 0], [2 / np.pi, 0.0, -2 / (3 * np.pi)]) <= solve.tolerance


@everyone
@pytest.mark.parametrize(("duration", "mz"), [(0.5e-3, 0.0), (1e-3, -1.0)])
def test_a_time_shape_sets_the_length_of_a_block_pulse(solve, duration, mz):
    script = Script()
    script.block(replace(block_pulse(1, duration), samples=np.array([500.0])))
    script.sample()
    script.dephase(1000)
    script.kick(90)
    script.sample()
    assert error(solve(script, spins(voxel_shape="box"))[:, 0], [1 + mz, mz]) <= solve.tolerance


@everyone
def test_samples_lie_in_the_middle_of_their_dwell(solve):
    script = Script()
    script.kick(90)
    script.block(Adc(3, 250e-6, delay=100e-6))
    expected = np.exp(-(np.array([225e-6, 475e-6, 725e-6]) + 5e-6) / 1e-3)
    assert error(solve(script, voxel(t2=1e-3), rf_relaxation=False)[:, 0], expected) <= solve.tolerance


@everyone
def test_samples_before_any_pulse_are_kept_and_zero(solve):
    script = Script()
    script.block(Adc(4, 10e-6))
    script.kick(90)
    script.block(Adc(4, 10e-6))
    signal = solve(script, spins())
    assert not signal[:4].any()
    assert error(signal[4:], np.ones((4, 1))) <= solve.tolerance


@resolved
def test_the_parts_of_a_phantom_sum_to_the_whole(solve):
    sequence, phantom = sequences.flash(matrix=4, fov=0.064), tissues(cloud(9, [0.02, 0.02, 0.002]))
    parts = [solve(sequence, phantom[:4]), solve(sequence, phantom[4:])]
    whole = solve(sequence, phantom)
    assert np.linalg.norm(sum(parts) - whole) <= solve.tolerance * sum(map(np.linalg.norm, [*parts, whole]))
