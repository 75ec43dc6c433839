"""SENSE, partial Fourier and spectra. Signals are plain sums over voxels, apart from those that are simulated."""

import dataclasses
import sys

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.output import nufft
from pdgx.output.report import Report
from pdgx.output.result import make_result
from pdgx.phantom.coils import receive_array
from tests.output.scans import Script, blob_image, centred_affine, error, ideal, line, scripted

ON_RESONANCE = {"b0": 0.0, "chemical_shift": 0.0}
HEAD = pdgx.head_phantom(32, coils=8).replace(**ON_RESONANCE)
LINES = np.arange(-16, 16)
SLICE = (0.256, 0.256, 0.005)


def summed(sequence, phantom):
    """The result without relaxation, and with a smooth phase if the phantom is a head."""
    k = ideal(sequence).kspace
    weights = (phantom.pd * np.exp(3j * (phantom.b1 - 1)) * phantom.coils).T.astype("c8")
    angles = (2 * np.pi * k @ phantom.positions.T).astype("f4")
    box = np.prod(np.sinc(k * phantom.voxel_size), axis=1, keepdims=True)
    return make_result((np.cos(angles) - 1j * np.sin(angles)) @ weights * box, sequence, Report())


def blobs(shape, coils=8):
    """The smooth object of the other tests, in point voxels."""
    affine = centred_affine(shape)
    positions = np.indices((*shape, 1)[:3]).reshape(3, -1).T @ affine[:3, :3] + affine[:3, 3]
    density = blob_image(affine, shape, None if len(shape) == 3 else (0, 0, 1))
    maps = receive_array(positions, coils)
    return pdgx.Phantom(positions, voxel_size=1e-6, pd=density.ravel(), coils=maps), density


@pytest.fixture(scope="module")
def full():
    return summed(scripted(map(line, LINES)), HEAD)


@pytest.mark.parametrize("kx", [LINES, np.arange(-32, 32) / 2], ids=["plain", "oversampled"])
def test_threefold_undersampling_with_the_phantoms_maps(full, kx):
    result = summed(scripted(line(ky, kx=kx) for ky in LINES if ky % 3 == 0), HEAD)
    assert error(result.image(coils=HEAD), full.image(coils=HEAD)) > 0.3
    assert error(result.image(coils=HEAD, method="sense"), full.image(coils=HEAD)) < 0.02
    maps = result.maps(HEAD, method="sense")["coils"]
    assert error(result.image(coils=maps, method="sense"), full.image(coils=maps)) < 0.02


@pytest.mark.parametrize("protocol", [sequences.flash, sequences.epi])
def test_displaced_fat_keeps_the_sensitivities_of_its_own_place(protocol):
    phantom = pdgx.head_phantom(48, coils=8).replace(
        b0=0.0, chemical_shift=-3.4 if protocol is sequences.flash else -0.5
    )
    full = pdgx.simulate(protocol(matrix=48), phantom.replace(t1=0.05, t2=0.05, t2dash=np.inf), rf_model="hard")
    keywords = {"method": "sense", "readouts": slice(None, None, 2)}
    expected = full.image(coils=phantom)
    blind = error(full.image(coils=phantom.replace(**ON_RESONANCE), **keywords), expected)
    assert error(full.image(coils=phantom, **keywords), expected) < 0.6 * blind


FINE_HEAD = pdgx.head_phantom(96, coils=8)
"""With fat, B0 and detail that the scans do not resolve."""


def test_threefold_acceleration_of_the_whole_head_at_a_coarse_matrix():
    full = pdgx.simulate(sequences.flash(matrix=48, dummies=200), FINE_HEAD)
    for first in range(3):
        unfolded = full.image(coils=FINE_HEAD, method="sense", readouts=slice(first, None, 3), matrix=48)
        assert error(unfolded, full.image(coils=FINE_HEAD)) < 0.02


@pytest.mark.parametrize(
    ("protocol", "fast", "full"),
    [
        (sequences.radial, {"spokes": 25}, {"spokes": 75}),
        (sequences.epi, {"acceleration": 3}, {"shots": 3}),
        (sequences.se_epi, {"acceleration": 3}, {"shots": 3}),
    ],
)
def test_an_accelerated_scan_gets_the_blur_and_displacement_of_the_full_one(protocol, fast, full, tmp_path):
    # Every shot starts from equilibrium, so that the two scans have one contrast.
    result, expected = (pdgx.simulate(protocol(matrix=48, tr=30.0, **each), FINE_HEAD) for each in (fast, full))
    image, expected = result.image(coils=FINE_HEAD, method="sense"), expected.image(coils=FINE_HEAD)
    assert error(image, expected) < 0.02
    assert error(result.image(coils=FINE_HEAD.replace(**ON_RESONANCE), method="sense"), expected) > 0.03
    result.save(tmp_path / "a.npz")
    assert error(pdgx.load_result(tmp_path / "a.npz").image(coils=FINE_HEAD, method="sense"), image) < 1e-4


def test_spiral_arms_with_fat_whether_left_out_or_never_read():
    full = pdgx.simulate(sequences.spiral(matrix=48, interleaves=3, readout=8e-3, tr=30.0), FINE_HEAD)
    sequence, count = full._source, full._source.readouts.count[0]
    fields = {name: values[:1] for name, values in vars(sequence.readouts).items() if isinstance(values, np.ndarray)}
    one_arm = dataclasses.replace(sequence, readouts=dataclasses.replace(sequence.readouts, labels={}, **fields))
    expected, keywords = full.image(coils=FINE_HEAD), {"coils": FINE_HEAD, "method": "sense"}
    assert error(full.image(readouts=[0], **keywords), expected) < 0.02
    assert error(make_result(full.signal[:count], one_arm, full.report).image(**keywords), expected) < 0.02


def test_unfolding_knows_neither_the_density_nor_the_readouts_left_out(full):
    other = HEAD.replace(pd=np.random.default_rng(0).uniform(0.1, 9, len(HEAD)), t1=2.0, t2=1.0)
    blanked = dataclasses.replace(full, signal=full.signal * (np.arange(32 * 32) // 32 % 3 == 1)[:, None])
    keywords = {"method": "sense", "readouts": slice(1, None, 3)}
    np.testing.assert_array_equal(blanked.image(coils=other, **keywords), full.image(coils=HEAD, **keywords))


def test_a_full_scan_stays_as_it_is(full):
    assert error(full.image(coils=HEAD, method="sense"), full.image(coils=HEAD)) < 1e-5


def test_a_slab_within_a_larger_head():
    phantom = pdgx.head_phantom((24, 24, 24), coils=8).replace(t1=0.02, t2=0.02)
    keywords = {"matrix": (18, 18, 6), "fov": (0.256, 0.256, 0.08), "dummies": 10}
    result, full = (pdgx.simulate(sequences.flash(acceleration=each, **keywords), phantom) for each in (3, 1))
    assert error(result.image(coils=phantom, method="sense"), full.image(coils=phantom)) < 0.02


def test_without_finufft_in_this_process_the_images_are_the_same(monkeypatch):
    result, keywords = summed(sequences.radial(matrix=16, spokes=9), HEAD), {"coils": HEAD, "method": "sense"}
    expected = result.image(), result.image(**keywords)
    monkeypatch.setattr(nufft, "clashes", lambda: True)
    monkeypatch.setitem(sys.modules, "finufft", None)
    np.testing.assert_allclose(result.image(), expected[0], atol=1e-9)
    assert error(result.image(**keywords), expected[1]) < 1e-3


def test_a_smaller_field_of_view_is_cut_from_the_whole_solution():
    result = summed(scripted(line(ky) for ky in LINES[::2]), HEAD)
    whole = result.image(coils=HEAD, method="sense")
    part, inside = (
        result.image(coils=HEAD, method="sense", fov=0.128, matrix=16),
        result.maps(HEAD)["pd"][8:24, 8:24] > 0,
    )
    assert error(part[inside], whole[8:24, 8:24][inside]) < 1e-3


@pytest.mark.parametrize("mode", ["unlabelled", "embedded", "separate"])
def test_maps_from_the_calibration_lines(full, mode):
    script = Script()
    for ky in range(-6, 6) if mode == "separate" else ():
        script.shot(line(ky, kx=np.arange(-12, 12)), REF=1)
    for ky in LINES:
        central = -6 <= ky < 6 and mode != "separate"
        if ky % 3 == 0 or central:
            script.shot(line(ky), **({"REF": central, "IMA": central and ky % 3 == 0} if mode == "embedded" else {}))
    result = summed(script.sequence(SLICE), HEAD)
    assert error(result.image(method="sense"), full.image()) < 0.02
    assert error(result.image(method="sense", coils="separate"), full.image(coils="separate")) < 0.05


def test_what_cannot_be_unfolded_is_named():
    sequence = scripted(line(ky) for ky in LINES[::4])
    with pytest.raises(pdgx.PdgxError, match="no fully sampled centre"):
        summed(sequence, HEAD).image(method="sense")
    with pytest.raises(pdgx.PdgxError, match=r"8 coil\(s\) and the signal 1"):
        ideal(sequence).image(method="sense", coils=HEAD)
    with pytest.warns(pdgx.PdgxWarning, match="times undersampled, which 1 coil"):
        ideal(sequence).image(method="sense", coils=np.ones((1, 32, 32)))


def test_regularisation_tames_noise(full):
    result = summed(scripted(line(ky) for ky in LINES[::4]), HEAD)
    noisy = dataclasses.replace(result, signal=result.signal + np.random.default_rng(0).normal(size=(256, 8)))
    plain, tamed = (noisy.image(coils=HEAD, method="sense", regularisation=each) for each in (None, 0.003))
    assert error(tamed, full.image(coils=HEAD)) < 0.8 * error(plain, full.image(coils=HEAD))


def test_a_third_of_the_spokes():
    result = summed(sequences.radial(matrix=32, spokes=51), HEAD)
    expected, third = result.image(coils=HEAD, method="sense"), {"readouts": slice(None, None, 3)}
    assert error(result.image(coils=HEAD, **third), expected) > 0.1
    assert error(result.image(coils=HEAD, method="sense", **third), expected) < 0.02


def test_spokes_calibrate_themselves():
    phantom = pdgx.head_phantom(64, coils=8).replace(**ON_RESONANCE)
    result, full = (summed(sequences.radial(matrix=64, spokes=each), phantom) for each in (34, 102))
    assert error(result.image(method="sense"), full.image()) < 0.01


def test_a_third_of_the_spirals_arms():
    phantom, truth = blobs((32, 32))
    result, third = summed(sequences.spiral(matrix=32, interleaves=6, readout=3e-3), phantom), slice(None, None, 3)
    assert error(result.image(coils=phantom, readouts=third), truth) > 0.1
    assert error(result.image(coils=phantom, method="sense", readouts=third), truth) < 0.02


def volume(kind):
    steps = np.arange(-6, 6)
    if kind == "chequerboard":
        return [line(ky, kz, kx=steps) for ky in steps for kz in steps if (ky + kz) % 2 == 0]
    angles = np.arange(7) * np.pi / 7
    spokes = [np.outer(np.arange(-12, 12) / 2, [np.cos(angle), np.sin(angle), 0]) for angle in angles]
    if kind == "stack of stars":
        return [np.add(spoke, (0, 0, kz)) / 0.256 for spoke in spokes for kz in steps]
    z, turn = (np.arange(76) + 0.5) / 76, np.arange(76) * 2.39996
    directions = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    return [np.outer(np.arange(-12, 12) / 2, direction) / 0.256 for direction in directions]


@pytest.mark.parametrize("kind", ["chequerboard", "stack of stars", "ball"])
def test_volumes(kind):
    phantom = blobs((12, 12, 12))[0]
    truth = np.exp(-np.sum((phantom.positions - (0.02, -0.01, 0.015)) ** 2, axis=1) / (2 * 0.028**2))
    phantom = phantom.replace(pd=truth)
    image = summed(scripted(volume(kind), (0.256,) * 3), phantom).image(coils=phantom, method="sense", matrix=12)
    assert error(image.ravel(), truth) < 0.02


def two_layers(coils=8):
    layer = pdgx.head_phantom(16).replace(t1=0.01, t2=0.005, b0=0.0, chemical_shift=0.0, b1=1.0, diffusion=0.0)
    layer = layer.replace(t2dash=np.inf, voxel_shape="sinc")
    phantom = layer.transform(shift=(0, 0, -0.03)).combine(layer.transform(np.diag([-1.0, -1, 1]), (0, 0, 0.03)))
    return phantom.replace(coils=receive_array(phantom.positions, coils))


@pytest.mark.parametrize("caipi", [False, True])
def test_simultaneous_slices_come_out_as_if_scanned_alone(caipi):
    phantom, keywords = two_layers(), {"matrix": 16, "slice_positions": (-0.03, 0.03), "tr": 0.05}
    together = pdgx.simulate(sequences.flash(multiband=2, caipi=caipi, **keywords), phantom)
    alone = pdgx.simulate(sequences.flash(**keywords), phantom)
    assert error(together.image(coils=phantom, method="sense"), alone.image(coils=phantom)) < 0.02
    np.testing.assert_allclose(together.affine(method="sense"), alone.affine(), atol=1e-4)


def test_blipped_simultaneous_slices_with_single_slices_for_calibration():
    phantom, script, steps = two_layers(), Script(), np.arange(-8, 8)
    for ky in [*steps, *steps]:
        script.shot(line(ky, kx=steps), REF=1)
    for ky in steps:
        script.shot(line(ky, ky % 2 * 0.256 / 0.12, kx=steps))
    kind = np.repeat([0, 1, 2], 16)
    result = summed(script.sequence(SLICE), phantom)
    lower, upper = (summed(result._source, phantom[sign * phantom.positions[:, 2] > 0]).signal for sign in (-1, 1))
    acquisition = dataclasses.replace(
        result._acquisition,
        slice_normal=np.tile([0.0, 0, 1], (48, 1)),
        slice_position=np.array([-0.03, 0.03, -0.03])[kind],
        slice_thickness=np.full(48, 0.005),
        band_offset=np.outer(kind == 2, [0, 0.06]),
        band_phase=np.zeros((48, 2)),
    )
    signal = np.choose(np.repeat(kind, 16)[:, None], [lower, upper, lower + upper])
    result = pdgx.Result(signal, Report(), acquisition)
    assert result.image().shape == (16, 16)
    assert error(result.image(method="sense"), result.image(readouts=kind < 2)) < 0.03


@pytest.mark.parametrize("offset", [0.0, 0.5])
@pytest.mark.parametrize("side", ["first lines", "last lines", "echo"])
def test_partial_fourier(side, offset):
    phantom = HEAD.replace(coils=HEAD.coils[:2])
    kept = {"first lines": LINES[10:], "last lines": LINES[:-10]}.get(side, LINES)
    result = summed(scripted(line(ky + offset, kx=LINES[10 * (side == "echo") :]) for ky in kept), phantom)
    expected = summed(scripted(line(ky + offset) for ky in LINES), phantom).image()
    assert error(result.image(partial_fourier=True, matrix=32), expected) < 0.45 * error(
        result.image(matrix=32), expected
    )


def test_partial_fourier_after_unfolding_and_on_a_full_grid(full):
    result, keywords = summed(scripted(line(ky) for ky in LINES[10::2]), HEAD), {"coils": HEAD, "method": "sense"}
    plain, completed = (
        error(result.image(partial_fourier=each, **keywords), full.image(coils=HEAD)) for each in (False, True)
    )
    assert completed < 0.6 * plain
    np.testing.assert_array_equal(full.image(partial_fourier=True), full.image())


def two_lines(sequence):
    """A pixel at 1250 Hz and one of half its density at −625 Hz, or at a tenth of those for a train of echoes."""
    result = ideal(sequence)
    scan = result._acquisition
    times = result.times - np.repeat(sequence.pulses.centre[scan.shot], scan.count)
    hertz = np.array([1250.0, -625.0]) / (1 if scan.count[0] == 16 else 10)
    positions = np.array([[0.064, -0.032, 0], [-0.032, 0.096, 0]])
    signal = np.exp(-2j * np.pi * (result.kspace @ positions.T + np.outer(times, hertz))) @ [1, 0.5]
    return make_result(signal[:, None], sequence, Report()), hertz


@pytest.mark.parametrize("kind", ["CSI", "EPSI"])
def test_each_pixel_gets_its_spectrum(kind):
    script, steps = Script(), np.arange(-4, 4)
    for ky in steps:
        for shot in [[line(ky, kx=[kx] * 16)] for kx in steps] if kind == "CSI" else [[line(ky, kx=steps)] * 16]:
            script.shot(*shot)
    result, hertz = two_lines(script.sequence(SLICE))
    spectra, frequencies = result.image(spectral=True), result.frequencies()
    assert spectra.shape == (8, 8, 16)
    for pixel, frequency, density in zip([(6, 3), (3, 7)], hertz, [1, 0.5], strict=True):
        assert frequencies[spectra[pixel].argmax()] == pytest.approx(frequency)
        assert spectra[pixel].max() == pytest.approx(density, rel=0.02)
    if kind == "CSI":
        with pytest.warns(pdgx.PdgxWarning, match="spectral=True"):
            np.testing.assert_allclose(result.image(), spectra[..., 8], atol=1e-9)
        unfolded = result.image(spectral=True, method="sense", coils=np.ones((1, 8, 8)))
        np.testing.assert_allclose(np.abs(unfolded), spectra, atol=1e-3)


def test_the_spectrum_of_a_simulated_voxel_counts_the_receivers_offset():
    b1 = np.eye(1, 65)[0] * 2500
    sequence = pdgx.sequence_from_arrays(b1, np.zeros((65, 3)), np.arange(65) > 0, 1e-4)
    sequence = dataclasses.replace(
        sequence, readouts=dataclasses.replace(sequence.readouts, frequency=np.array([312.5]))
    )
    result = pdgx.simulate(sequence, pdgx.Phantom([[0, 0, 0]], b0=-468.75))
    assert result.image(spectral=True).shape == (64,)
    assert result.frequencies()[result.image(spectral=True).argmax()] == pytest.approx(-468.75)
