import gzip
import json
import os

import nibabel
import numpy as np
import pytest

import pdgx
from pdgx.phantom.formats.expression import evaluate
from pdgx.validation import bloch_signal
from tests.phantom.files import AFFINES, FLIPPED, RAMP, affine_of, assert_same, bifti, centres, in_order, nifti


def water(phantom):
    return phantom[np.isfinite(phantom.t1)]


@pytest.mark.parametrize("kind", AFFINES)
def test_tissues_overlap_at_their_world_positions_in_si_units(tmp_path, kind):
    affine = AFFINES[kind]
    places, steps = centres(affine).reshape(-1, 3), affine[:3, :3]
    lengths = np.linalg.norm(steps, axis=0)
    expected = pdgx.Phantom(
        np.vstack([places, places[17]]),
        voxel_size=1e-3 * lengths,
        orientation=steps / lengths,
        pd=np.append((RAMP + 1) / 32, 0.5),
        t1=[1.5] * 24 + [np.inf],
        t2=[0.08] * 24 + [np.inf],
        t2dash=[0.3] * 24 + [np.inf],
        diffusion=[0.8e-9] * 24 + [0],
        b0=np.append(RAMP, 17 - 420),
    )
    assert_same(pdgx.read_phantom(bifti(tmp_path, affine=affine)), expected)


@pytest.mark.parametrize("mark", [{"$schema": "x/nifti-phantom-v1"}, {"$schema": "", "file_type": "nifti_phantom_v1"}])
def test_older_marks_are_accepted(tmp_path, mark):
    assert len(pdgx.read_phantom(bifti(tmp_path, **mark))) == 25


@pytest.mark.parametrize(
    ("position", "signs"), [("FFS", (1, 1, 1)), ("HFS", (-1, 1, -1)), ("FFP", (-1, -1, 1)), ("HFP", (1, -1, -1))]
)
def test_the_patient_position_turns_the_phantom(tmp_path, position, signs):
    phantom = pdgx.read_phantom(bifti(tmp_path, patient={"position": position}))
    np.testing.assert_allclose(phantom.positions[-1], centres(FLIPPED)[2, 2, 1] * signs, atol=1e-9)


def test_a_subject_on_the_right_side_has_that_side_down(tmp_path):
    x, y, z = centres(FLIPPED)[2, 2, 1]
    phantom = pdgx.read_phantom(bifti(tmp_path, patient={"position": "FFDR"}))
    np.testing.assert_allclose(phantom.positions[-1], (y, -x, z), atol=1e-9)


def test_reslicing_is_trilinear_and_empty_outside(tmp_path):
    target = affine_of((1, 1.5, 5), (4, -20, 6.5))
    path = bifti(tmp_path, reslice_to={"affine": target[:3].tolist(), "resolution": [7, 5, 3]})
    phantom = water(pdgx.read_phantom(path))
    np.testing.assert_allclose(phantom.voxel_size, (1e-3, 1.5e-3, 5e-3))
    assert phantom.positions[:, 2].max() < 0.012
    layer = phantom.slice(0.0065)
    index = nibabel.affines.apply_affine(np.linalg.inv(FLIPPED), 1e3 * layer.positions)
    assert len(layer) == 35
    np.testing.assert_allclose(layer.b0, index @ (6, 2, 1), atol=1e-9)
    np.testing.assert_allclose(layer.pd, (layer.b0 + 1) / 32)


def test_a_tissue_with_one_transmit_entry_keeps_its_flip_angle_among_channels(tmp_path):
    nifti(tmp_path / "b1.nii", np.stack([np.full(RAMP.shape, 0.5j), np.full(RAMP.shape, 0.25)], axis=-1))
    phantom = pdgx.read_phantom(bifti(tmp_path, {"B1+": ["b1.nii[0]", "b1.nii[1]"], "B1-": [2, "b1.nii[0]", 3]}))
    np.testing.assert_array_equal(phantom.b1[:, [0, -1]].T, [[0.5j, 0.25], [0.5, 0.5]])
    np.testing.assert_array_equal(phantom.coils[:, [0, -1]].T, [[2, 0.5j, 3], [1, 1, 1]])
    right_angle = pdgx.sequence_from_arrays([250e3, 0], np.zeros((2, 3)), [False, True], 1e-6)
    np.testing.assert_allclose(abs(bloch_signal(right_angle, phantom[-1])), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("func", "expected"),
    [
        ("x - 420", RAMP - 420),
        ("1 + 2 * x / 4 - 3 - 1", RAMP / 2 - 3),
        ("-(x + .5) * -2e-1", (RAMP + 0.5) / 5),
        ("(x - x_min) / (x_max - x_min)", RAMP / 23),
        ("(x - x_mean) / x_std", (RAMP - 11.5) / np.sqrt((24**2 - 1) / 12)),
        ("8 / 4 / 2", RAMP * 0 + 1),
    ],
)
def test_expressions(tmp_path, func, expected):
    phantom = pdgx.read_phantom(bifti(tmp_path, {"dB0": {"file": "field.nii[0]", "func": func}}))
    np.testing.assert_allclose(water(phantom).b0, expected.ravel(), atol=1e-12)


def test_random_arithmetic_agrees_with_its_own_tree():
    random = np.random.default_rng(0)

    def grow(depth):
        if depth == 0:
            number = round(random.uniform(0.5, 9), 2)
            return ("x", 1.7) if random.random() < 0.3 else (str(number), number)
        (left, a), (right, b) = grow(depth - 1), grow(random.integers(depth))
        sign, value = [("+", a + b), ("-", a - b), ("*", a * b), ("/", a / (b or 1))][random.integers(4 if b else 3)]
        return f"({left} {sign}{right})", value

    for _ in range(100):
        text, value = grow(4)
        assert evaluate(text, lambda name: 1.7, "test") == pytest.approx(value)


@pytest.mark.parametrize(
    "func",
    ["open('made', 'w')", "x.sum()", "x ** 2", "abs(x)", "x x", "(x", "x)", "", "1,5", "(" * 99 + "x", "x+" * 999],
    ids=lambda func: func[:12],
)
def test_python_is_not_an_expression(tmp_path, monkeypatch, func):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pdgx.PdgxError, match=r"phantom\.json: tissues\.water\.dB0: func"):
        pdgx.read_phantom(bifti(tmp_path, {"dB0": {"file": "field.nii[0]", "func": func}}))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("name", ["../out.nii", "..\\out.nii", "{}/out.nii", "C:\\out.nii", "link.nii", "up/out.nii"])
def test_references_stay_in_the_folder(tmp_path, name):
    (folder := tmp_path / "phantom").mkdir()
    os.symlink(nifti(tmp_path / "out.nii", RAMP), folder / "link.nii")
    os.symlink(tmp_path, folder / "up")
    with pytest.raises(pdgx.PdgxError, match=r"water\.dB0: .* outside the phantom's folder"):
        pdgx.read_phantom(bifti(folder, {"dB0": name.format(tmp_path) + "[0]"}))


def test_subfolders_and_a_linked_folder_are_inside(tmp_path):
    (tmp_path / "phantom/maps").mkdir(parents=True)
    nifti(tmp_path / "phantom/maps/b0.nii", 2 * RAMP)
    bifti(tmp_path / "phantom", {"dB0": "maps\\b0.nii[0]"})
    os.symlink(tmp_path / "phantom", tmp_path / "link")
    assert pdgx.read_phantom(tmp_path / "link/phantom.json").b0.max() == 46


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_files_as_people_save_them(tmp_path, encoding):
    (folder := tmp_path / "mon fantôme").mkdir()
    path = bifti(folder)
    expected = pdgx.read_phantom(path)
    (folder / "tête 1.NII").write_bytes((folder / "density.nii.gz").read_bytes())
    (folder / "plain.nii.gz").write_bytes((folder / "field.nii").read_bytes())
    text = path.read_text().replace("density.nii.gz", "tête 1.NII").replace("field.nii", "plain.nii.gz")
    (folder / "É.JSON").write_bytes(text.replace("\n", " \r\n\t").encode(encoding))
    assert_same(pdgx.read_phantom(folder / "É.JSON"), expected, 0)


@pytest.mark.parametrize(
    ("tissue", "top", "message"),
    [
        ({"T1": -1}, {}, r"water\.T1: give a positive time"),
        ({"T2": float("nan")}, {}, r"water\.T2: give a positive time"),
        ({"T2": "0,08"}, {}, r"water\.T2: give a number"),
        ({"density": 1}, {}, r"water\.density: give a map"),
        ({"dB0": "field.nii"}, {}, r"water\.dB0: .*\[index\]"),
        ({"dB0": "field.nii[1]"}, {}, r"water\.dB0: field\.nii has no volume 1"),
        ({"dB0": "lost.nii[0]"}, {}, r"water\.dB0: .*lost\.nii: no such file"),
        ({"dB0": "moved.nii[0]"}, {}, r"water\.dB0: moved\.nii is on another grid"),
        ({"dB0": "cut.nii.gz[0]"}, {}, r"water\.dB0: cut\.nii\.gz: is damaged"),
        ({"dB0": {"file": "field.nii[0]", "func": "x / x"}}, {}, r"water\.dB0: b0 is NaN"),
        ({"B1+": 1}, {}, r"water\.B1\+: input should be a valid list"),
        ({}, {"units": {"T1": "ms"}}, r"units\.T1 is 'ms'"),
        ({}, {"$schema": "bifti-phantom-v2"}, "version 2"),
        ({}, {"$schema": "other"}, "not a BIfTI phantom"),
        ({}, {"tissues": {}}, "tissues: .*at least 1"),
        ({}, {"reslice_to": {"affine": affine_of((1, 1, 1), (500, 0, 0)).tolist(), "resolution": [2] * 3}}, "covers"),
    ],
)
def test_refusals_name_the_file_and_the_field(tmp_path, tissue, top, message):
    whole = nifti(tmp_path / "moved.nii", RAMP, affine_of((2, 3, 5))).read_bytes()
    (tmp_path / "cut.nii.gz").write_bytes(gzip.compress(whole[:-8]))
    with pytest.raises(pdgx.PdgxError, match=rf"phantom\.json: .*{message}"):
        pdgx.read_phantom(bifti(tmp_path, tissue, **top))


@pytest.mark.parametrize(
    ("tissue", "top", "message"),
    [
        ({"velocity": 1}, {}, r"'tissues\.water\.velocity' is not simulated"),
        ({}, {"motion": []}, "'motion' is not simulated"),
        ({}, {"system": {"gyro": 11.26, "B0": 3}}, r"gyro of 11\.26 MHz/T is not simulated"),
        ({"T1": 1500}, {}, "t1 is typically 1500 s; if it is in ms"),
        ({"T2": {"file": "field.nii[0]", "func": "x / 100"}}, {}, "T2 is zero or negative in 1 voxels"),
        ({"ADC": 0.8e-3}, {}, r"water\.ADC is at most 0\.0008; its unit"),
        ({"B1+": [1] * 8}, {}, "channels add up to as much as 8"),
    ],
)
def test_warnings_name_what_is_left_out_or_suspect(tmp_path, tissue, top, message):
    with pytest.warns(pdgx.PdgxWarning, match=message):
        pdgx.read_phantom(bifti(tmp_path, tissue, **top))


def test_another_field_strength_warns(tmp_path):
    assert pdgx.read_phantom(bifti(tmp_path), field_strength=2.894).field_strength == 3
    with pytest.warns(pdgx.PdgxWarning, match=r"are for 3 T, and are not scaled to 1\.5 T"):
        pdgx.read_phantom(bifti(tmp_path), field_strength=1.5)


def rough(affine):
    """Every voxel has values of its own, and some hold fat as well."""
    random = np.random.default_rng(1)
    maps = {name: random.uniform(0.05, 1, (6, 5, 4)) for name in ("pd", "t1", "t2", "t2dash", "b0")}
    maps |= {name: random.normal(size=(2, 6, 5, 4)) * np.exp(0.3j) / 2 for name in ("b1", "coils")}
    phantom = pdgx.Phantom.from_maps(affine=affine * [[1e-3], [1e-3], [1e-3], [1]], diffusion=1e-9, **maps)
    return phantom.combine(phantom[::3].replace(chemical_shift=-3.4, t2dash=np.inf))


@pytest.mark.parametrize("kind", AFFINES)
def test_saving_and_reading_back(tmp_path, kind):
    phantom = rough(AFFINES[kind]).replace(field_strength=1.5)
    phantom.save(tmp_path / "é b.JSON")
    again = pdgx.read_phantom(tmp_path / "é b.JSON")
    assert_same(again, phantom)
    assert again.field_strength == 1.5


@pytest.mark.parametrize("matrix", [32, (16, 16, 8)])
def test_the_head_is_saved_as_its_tissues(tmp_path, matrix):
    head = pdgx.head_phantom(matrix, coils=2)
    head.save(tmp_path / "head.json")
    assert_same(pdgx.read_phantom(tmp_path / "head.json"), head)
    assert len(json.loads((tmp_path / "head.json").read_text())["tissues"]) == len(set(head.t2))


def test_other_readers_find_the_fat_and_its_shift_in_hz(tmp_path):
    pdgx.Phantom([[0.004, -0.002, 0.01]], voxel_size=2e-3, b0=7, chemical_shift=-3.45).save(tmp_path / "fat.json")
    (tissue,) = json.loads((tmp_path / "fat.json").read_text())["tissues"].values()
    image = nibabel.load(tmp_path / tissue["dB0"]["file"].removesuffix("[0]"))
    assert (image.ndim, image.header["sform_code"]) == (4, 2)
    np.testing.assert_allclose(image.affine, affine_of((2, 2, 2), (4, -2, 10)))
    assert evaluate(tissue["dB0"]["func"], lambda _: image.get_fdata().item(), "") == pytest.approx(
        7 - 440.66, abs=0.01
    )


def test_saving_again_removes_only_maps_that_nothing_needs(tmp_path):
    first, second = pdgx.head_phantom(8), pdgx.head_phantom(10)
    first.save(tmp_path / "a.json")
    count = len(list(tmp_path.iterdir()))
    second.save(tmp_path / "a.json")
    assert len(list(tmp_path.iterdir())) == count
    (tmp_path / "copy.json").write_text((tmp_path / "a.json").read_text())
    first.save(tmp_path / "a.json")
    assert_same(pdgx.read_phantom(tmp_path / "copy.json"), second)
    assert_same(pdgx.read_phantom(tmp_path / "a.json"), first)


def test_a_failed_save_leaves_the_old_phantom(tmp_path, monkeypatch):
    pdgx.head_phantom(8).save(tmp_path / "a.json")
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, os.replace

    def full_disk(source, target):
        if target.suffix == ".json":
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(pdgx.PdgxError, match="No space left"):
        pdgx.head_phantom(10).save(tmp_path / "a.json")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_what_bifti_cannot_hold_is_named(tmp_path):
    points = pdgx.Phantom([[0, 0, 0], [0.002, 0, 0], [0.006, 0.003, 0]], voxel_size=0, voxel_shape="point")
    with pytest.warns(pdgx.PdgxWarning, match="does not keep voxel_shape='point'"):
        points.save(tmp_path / "a.json")
    again = in_order(pdgx.read_phantom(tmp_path / "a.json"))
    np.testing.assert_allclose(again.positions, points.positions, atol=1e-9)
    with pytest.raises(pdgx.PdgxError, match=r"do not lie on one grid .* \.npz"):
        pdgx.Phantom([[0, 0, 0], [0.0013, 0, 0]]).save(tmp_path / "b.json")
