"""Which readouts make an image, by which pathway, and where it lies."""

import dataclasses

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.output.report import Report
from pdgx.output.result import make_result
from pdgx.sequence.raster import sequence_from_arrays
from tests.output.scans import Script, blob_image, centred_affine, error, ideal, line, scripted

LINES = range(-16, 16)
TRUTH = blob_image(centred_affine((32, 32)), (32, 32))
SLICE = (0.256, 0.256, 0.005)
EIGHT = np.arange(-4, 4)
SPOT = np.array([0.064, -0.032, 0.0])


def brightest(image, affine):
    return (affine @ [*(*np.unravel_index(np.abs(image).argmax(), image.shape), 0)[:3], 1])[:3]


def sphere(count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, 2.39996323 * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


NAVIGATORS = {
    "along z": line(0, kx=EIGHT)[:, [1, 2, 0]],
    "along y, as long as a line": line(0)[:, [1, 0, 2]],
    "the centre line": line(0),
    "an orbit": 30 * np.column_stack([np.cos(np.arange(20) / 3), np.sin(np.arange(20) / 3), np.zeros(20)]),
}


@pytest.mark.parametrize("labels", [{}, {"ECO": 1}])
@pytest.mark.parametrize("name", NAVIGATORS)
def test_a_navigator_after_each_line(name, labels):
    script = Script()
    for ky in LINES:
        script.pulse(20)
        script.read(line(ky))
        script.read(NAVIGATORS[name], **labels)
    assert error(ideal(script.sequence(SLICE), weights=[1, 1e3] * 32).image(), TRUTH) < 1e-3


@pytest.mark.parametrize("every", [8, 100])
@pytest.mark.parametrize("name", ["along z", "along y, as long as a line"])
def test_a_navigator_with_a_shot_of_its_own(name, every):
    shots = [each for ky in LINES for each in [NAVIGATORS[name]] * (ky % every == 0) + [line(ky)]]
    weights = [1e3 if each is NAVIGATORS[name] else 1 for each in shots]
    assert error(ideal(scripted(shots), weights=weights).image(), TRUTH) < 1e-3


def test_a_navigator_that_is_an_image_warns_and_can_be_chosen():
    script = Script()
    for first in range(4):
        script.shot(*(line(ky) for ky in LINES[first::4]), *(line(ky, kx=EIGHT) for ky in EIGHT))
    result, navigator = ideal(script.sequence(SLICE)), np.arange(64) % 16 >= 8
    with pytest.warns(pdgx.PdgxWarning, match="32 readouts along 8 paths"):
        assert error(result.image(), TRUTH) < 1e-3
    assert error(result.image(readouts=~navigator), TRUTH) < 1e-3
    assert result.image(readouts=np.flatnonzero(navigator)).shape == (4, 8, 8)
    assert result.affine(readouts=np.repeat(navigator, result._acquisition.count))[0, 0] == pytest.approx(0.032)


def test_a_navigator_that_keeps_the_phase_encoding_warns():
    script = Script()
    for ky in LINES:
        script.shot(line(ky), line(ky, kx=EIGHT)[:, [2, 1, 0]])
    with pytest.warns(pdgx.PdgxWarning, match="as navigators"):
        assert error(ideal(script.sequence(SLICE), weights=[1, 1e3] * 32).image(), TRUTH) < 1e-3


@pytest.mark.parametrize("uses", ["pe", "ee", "uu"])
@pytest.mark.parametrize("stimulated_first", [False, True])
def test_dream_reads_a_stimulated_echo_beside_the_decay(stimulated_first, uses):
    script, stored = Script(), np.array([31.25, 0, 0])
    for area in (stored, (0, 0, 3000)):
        script.pulse(50, use=uses[0])
        script.step(area)
    for ky in EIGHT:
        script.pulse(10, use=uses[1])
        for moment in (-stored, 0) if stimulated_first else (0, stored):
            script.read(line(ky, kx=EIGHT) + moment)
        script.go((700, 0, 0))
    result = ideal(script.sequence(SLICE))
    np.testing.assert_allclose(result.kspace, np.concatenate([line(ky, kx=EIGHT) for ky in EIGHT.repeat(2)]), atol=1e-6)
    assert result.image().shape == (2, 8, 8)


def steady_state(orders, spoiler, use="e", dummies=6):
    """Each repetition leaves `spoiler`, and reads the lines of some configuration orders."""
    script = Script()
    for index, ky in enumerate([0] * dummies + list(EIGHT)):
        script.pulse(40, use=use)
        for order in orders if index >= dummies else ():
            script.read(line(ky, kx=EIGHT) - order * np.array(spoiler))
        script.go(spoiler)
    return script.sequence(SLICE)


@pytest.mark.parametrize("use", ["e", "u"])
@pytest.mark.parametrize("spoiler", [(1000, 0, 0), (31.25, 0, 0), (0, 0, 800), (200, 300, -500)])
@pytest.mark.parametrize("orders", [[0, -1], [-1], [1, 0, -1]], ids=["DESS", "PSIF", "TESS"])
def test_each_echo_of_a_steady_state_gets_its_own_trajectory(orders, spoiler, use):
    result = ideal(steady_state(orders, spoiler, use))
    expected = [line(ky, kx=EIGHT) for ky in EIGHT for _ in orders]
    np.testing.assert_allclose(result.kspace, np.concatenate(expected), atol=1e-6)
    assert result.image(squeeze=False).shape == (1, len(orders), 1, 1, 8, 8, 1)


def test_both_echoes_of_dess_show_the_voxel_at_their_closed_forms():
    t1, t2, flip = 4e-3, 3e-3, np.radians(40)
    script, tr = Script(), 24e-4
    for index, ky in enumerate([0] * 20 + list(EIGHT)):
        script.pulse(40, use="e")
        for order in (0, -1):
            script.read(line(ky, kx=EIGHT) - (1000 * order, 0, 0))
        script.go((1000, 0, 0))
        script.step()
        del script.readouts[: 2 * (index < 20)], script.labels[: 2 * (index < 20)]
    sequence = script.sequence(SLICE)
    result = pdgx.simulate(
        sequence, pdgx.Phantom([SPOT], voxel_shape="sinc", t1=t1, t2=t2), rf_model="hard", rf_relaxation=False
    )
    e1, e2 = np.exp(-tr / t1), np.exp(-tr / t2)
    p, q = 1 - e1 * np.cos(flip) - e2**2 * (e1 - np.cos(flip)), e2 * (1 - e1) * (1 + np.cos(flip))
    ratio = (1 - e2**2) / np.sqrt(p**2 - q**2)
    fid, echo = np.tan(flip / 2) * (1 - np.array([e1 - np.cos(flip), 1 - e1 * np.cos(flip)]) * ratio)
    since = result.times[:16].reshape(2, 8) - sequence.pulses.centre[20]
    expected = [fid, echo / e2] * np.exp(-since / t2).mean(axis=1)
    images = result.image()
    np.testing.assert_allclose(images[:, 6, 3], expected, rtol=0.01)
    np.testing.assert_allclose(brightest(images[1], result.affine()), SPOT, atol=1e-9)


def test_the_pathway_can_be_chosen_and_a_miss_warns(tmp_path):
    result = ideal(steady_state([0, -1], (1000, 0, 0)))
    np.testing.assert_allclose(result.image(pathway=["fid", "echo"]), result.image())
    np.testing.assert_allclose(result.image(readouts=slice(1, None, 2), pathway=-1), result.image()[1])
    with pytest.warns(pdgx.PdgxWarning, match="cycles/m from the echo"):
        result.image(pathway="fid")
    result.save(tmp_path / "a.npz", readouts=slice(1, None, 2))
    np.testing.assert_allclose(pdgx.load_result(tmp_path / "a.npz").image(), result.image()[1])
    with pytest.raises(pdgx.PdgxError, match="loaded result"):
        pdgx.load_result(tmp_path / "a.npz").image(pathway=0)


def long_readouts(kx, steps_apart, dummies=0):
    """A steady state whose repetitions each leave `steps_apart` along the read axis, with one ADC event in each."""
    script = Script()
    for index, ky in enumerate([0] * dummies + list(EIGHT)):
        script.pulse(40)
        script.read(line(ky, kx=kx))
        script.go((steps_apart / 0.256, 0, 0))
        del script.readouts[: index < dummies], script.labels[: index < dummies]
    return script.sequence(SLICE)


@pytest.mark.parametrize(("first", "orders"), [(-4, [0, -1]), (-12, [1, 0]), (-12, [1, 0, -1])])
def test_echoes_under_one_adc_make_the_images_of_separate_adcs(first, orders, tmp_path):
    together = long_readouts(first + np.arange(8 * len(orders)), 8, dummies=10)
    whole = dataclasses.replace(together.readouts, frequency=np.full(8, 150.0))
    part = np.tile(np.arange(len(orders)), 8)
    fields = {
        name: np.repeat(values, len(orders)) for name, values in vars(whole).items() if isinstance(values, np.ndarray)
    }
    delay = 8 * part * fields["dwell"]
    fields |= {"start": fields["start"] + delay, "count": 0 * part + 8, "phase": 2 * np.pi * 150 * delay}
    phantom = pdgx.Phantom([SPOT], voxel_shape="point", t1=4e-3, t2=3e-3)
    result, expected = (
        pdgx.simulate(dataclasses.replace(together, readouts=readouts), phantom, rf_model="hard")
        for readouts in (whole, dataclasses.replace(whole, **fields))
    )
    images = expected.image(coils="separate")
    assert images.shape == (len(orders), 8, 8)
    np.testing.assert_allclose(
        result.kspace, np.concatenate([line(ky, kx=EIGHT) for ky in EIGHT for _ in orders]), atol=1e-6
    )
    np.testing.assert_allclose(result.image(coils="separate"), images, atol=1e-4)
    np.testing.assert_allclose(result.image(coils="separate", pathway=orders), images, atol=1e-4)
    result.save(tmp_path / "a.npz")
    np.testing.assert_allclose(pdgx.load_result(tmp_path / "a.npz").image(), result.image())


def test_echoes_that_overlap_in_one_readout_warn():
    with pytest.warns(pdgx.PdgxWarning, match="two pathways"):
        assert ideal(long_readouts(EIGHT, 2)).image().shape == (8, 8)


def test_spokes_that_select_make_one_volume():
    script = Script()
    for direction in sphere(150):
        script.pulse(5, select=8 * direction)
        script.read(np.outer(np.arange(8) / 2 + 0.25, direction) / 0.256)
    sequence, spot = script.sequence((0.256,) * 3), np.array([0.064, -0.032, 0.032])
    result = make_result(np.exp(-2j * np.pi * ideal(sequence).kspace @ spot)[:, None], sequence, Report())
    assert result.image().shape == (8, 8, 8)
    np.testing.assert_allclose(brightest(result.image(), result.affine()), spot, atol=1e-9)


def test_single_points_fill_the_centre_of_petra():
    spokes = [np.outer(np.arange(2, 9, 0.5), [np.cos(a), np.sin(a), 0]) / 0.256 for a in np.arange(56) * np.pi / 28]
    points = [line(ky, kx=[kx]) for kx in (-1, 0, 1) for ky in (-1, 0, 1)]
    result = ideal(scripted(spokes + points))
    assert error(result.image(), blob_image(result.affine(), (18, 18))) < 0.1


def after_pulses(pulses, lines=EIGHT, dt=1e-5):
    """For each line, one shot after each of the (b1, gz, area that is left of k) in `pulses`."""
    b1, gradients, adc = [], [], []
    for ky in lines:
        for waveform, gz, rest in pulses:
            moves = [(-4.5 / 0.256, ky / 0.256, -rest), *[(1 / 0.256, 0, 0)] * 8, (0, 0, 0)]
            b1 += [*waveform, *[0] * 10]
            gradients += [*np.outer(gz, (0, 0, 1)), *np.divide(moves, dt)]
            adc += [False] * (len(gz) + 1) + [True] * 8 + [False]
    return sequence_from_arrays(np.array(b1, complex), np.array(gradients), np.array(adc), dt, fov=(0.256, 0.256, 0.02))


def windowed_sinc(k, thickness):
    return np.sinc(k * thickness) * np.cos(np.pi * k * thickness / 4) ** 2


def test_half_pulses_make_one_slice():
    k = (np.arange(-100, 0) + 0.5) * 4
    sequence = after_pulses([(20 * windowed_sinc(k, 0.005), np.full(100, sign * 4e5), 0) for sign in (1, -1)])
    spots = (pdgx.Phantom([np.add(SPOT, (0, 0, z))], voxel_shape="point", t1=1e-4, t2=1e-4) for z in (0, 0.008))
    inside, outside = (pdgx.simulate(sequence, spot, rf_relaxation=False) for spot in spots)
    assert inside.image().shape == (8, 8)
    assert np.abs(outside.signal).max() > 0.1 * np.abs(inside.signal).max()
    assert outside.image().max() < 0.03 * inside.image().max()
    assert inside.affine()[2, 2] == pytest.approx(0.005, rel=0.05)


@pytest.mark.parametrize("kind", ["VERSE", "spectral-spatial"])
@pytest.mark.parametrize("position", [0.0, 0.02])
def test_the_slice_of_a_pulse_whose_gradient_varies(kind, position):
    if kind == "VERSE":
        gz, envelope = 4e5 * (1 + 0.8 * np.cos(2 * np.pi * (np.arange(200) + 0.5) / 200)), 1.0
    else:
        gz, envelope = np.repeat([1, -1, 1, -1, 1], 100) * 8e5, np.repeat([1, 4, 6, 4, 1], 100)
    k = (np.cumsum(gz) - gz / 2) * 1e-5 - 400
    b1 = 1e-5 * np.abs(gz) * envelope * windowed_sinc(k, 0.005) * np.exp(2j * np.pi * k * position)
    sequence = after_pulses([(b1, gz, 400)])
    shapes = tuple(dataclasses.replace(shape, centre=len(gz) * 5e-6) for shape in sequence.pulses.shapes)
    result = ideal(dataclasses.replace(sequence, pulses=dataclasses.replace(sequence.pulses, shapes=shapes)))
    np.testing.assert_allclose(result.affine()[2, 2:], [0.005, position], atol=2e-4)


def test_a_spectrally_selective_excitation_before_a_selective_refocusing():
    script = Script()
    for ky in EIGHT:
        script.pulse(90, frequency=-430)
        script.step((40, 0, 0))
        script.pulse(180, "r", select=(0, 0, 800), frequency=8e6 * 0.01)
        script.read(line(ky, kx=EIGHT))
    result = ideal(script.sequence(SLICE))
    np.testing.assert_allclose(result.kspace, script.wanted, atol=1e-6)
    assert result.affine()[2, 3] == pytest.approx(0.01)


@pytest.mark.parametrize("caipi", [False, True])
def test_simultaneous_slices_lie_at_the_lowest_until_they_are_unfolded(caipi, tmp_path):
    positions = [-0.03, -0.02, 0.0, 0.01, 0.03, 0.04]
    ideal(sequences.flash(matrix=12, slice_positions=positions, multiband=3, caipi=caipi)).save(tmp_path / "a.npz")
    result = pdgx.load_result(tmp_path / "a.npz")
    for affines, expected in ((result.affine(), positions[:2]), (result.affine(method="sense"), positions)):
        np.testing.assert_allclose(affines @ [6, 6, 0, 1], [[0, 0, z, 1] for z in expected], atol=1e-4)
        np.testing.assert_allclose(affines[:, 2, 2], 0.005, rtol=0.03)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("protocol", [sequences.flash, sequences.epi, sequences.radial])
def test_a_field_of_view_moved_by_more_than_its_size(protocol, wrapped):
    shift, sequence = np.array([-0.07, 0.11, 0.0]), protocol(matrix=16, fov=0.064)
    k, readouts = ideal(sequence).kspace, sequence.readouts
    turns = (2 * np.pi * k @ shift).reshape(len(readouts), -1)
    turns -= wrapped * 2 * np.pi * np.floor(turns[:, :1] / (2 * np.pi))
    readouts = dataclasses.replace(readouts, modulation=np.arange(len(readouts)), modulations=tuple(turns))
    spot = np.add(shift, (0.008, -0.012, 0))
    signal = np.exp(1j * turns.ravel() - 2j * np.pi * k @ spot)[:, None]
    # Wrapped phases leave whole fields of view open along a phase axis, and the phantom settles them.
    phantom = pdgx.Phantom([spot]) if wrapped and protocol is not sequences.radial else None
    result = make_result(signal, dataclasses.replace(sequence, readouts=readouts), Report(), phantom)
    np.testing.assert_allclose(brightest(result.image(), result.affine()), spot, atol=1e-5)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("calibration", [0, 4])
@pytest.mark.parametrize(("lines", "factor"), [(32, 2), (32, 3), (32, 5), (28, 3)])
def test_acceleration_keeps_the_matrix(lines, factor, calibration, labelled):
    script = Script()
    for ky in range(-lines // 2, lines // 2):
        if ky % factor == 0 or -calibration <= ky < calibration:
            script.shot(line(ky), **({"LIN": ky + lines // 2} if labelled else {}))
    shape = ideal(script.sequence(SLICE)).image().shape
    assert shape == (32, lines) if labelled or lines == 32 else abs(shape[1] - lines) <= factor


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"readouts": [99]}, "chooses none"),
        ({"readouts": np.zeros(32, bool)}, "chooses none"),
        ({"readouts": "all"}, "chooses none"),
        ({"pathway": "stimulated"}, "not understood"),
        ({"pathway": [0, 0, -1]}, "divides the 32"),
        ({"pathway": 0.5}, "not understood"),
        ({"method": "grappa"}, "'direct' or 'sense'"),
        ({"regularisation": 0.1}, "method='sense' only"),
        ({"method": "sense", "regularisation": -1}, "not a weight"),
        ({"spectral": "yes"}, "True or False"),
        ({"spectral": True}, "no even time axis"),
    ],
)
def test_bad_choices(keywords, message):
    with pytest.raises(pdgx.PdgxError, match=message):
        ideal(scripted(map(line, LINES))).image(**keywords)
