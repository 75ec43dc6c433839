"""Damaged files raise nothing but PdgxError, and false sizes are refused before memory is taken."""

import copy
import gzip
import io
import json
import struct
import tracemalloc
import warnings
import zipfile
import zlib

import nibabel
import numpy as np
import pytest

import pdgx
from tests.phantom.files import FLIPPED, bifti, every_field, jemris, koma, mrzero_mat, mrzero_npz, nifti

ROUNDS = 80
ODD_VALUES = [None, True, -1, 0, 1e308, 10**400, float("nan"), float("inf"), "", "\0.nii[0]", "\ud800", [], [[]], {}]
ODD_VALUES += ["field.nii[0]", {"file": "field.nii[0]", "func": "1/0"}, {"file": "field.nii[0]", "func": 1}, [1, 2]]


def is_refused(path):
    """Warnings of our own may come with either outcome."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdgx.PdgxWarning)
        try:
            pdgx.read_phantom(path)
        except pdgx.PdgxError as error:
            assert path.name in str(error)
            assert "\n" not in str(error)
            return True
    return False


def mutated(content, random):
    content, at = bytearray(content), random.integers(len(content))
    match random.integers(5):
        case 0:
            del content[at:]
        case 1:
            del content[at : at + random.integers(1, 9)]
        case 2:
            content[at - at % 4 : at - at % 4 + 4] = [b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4)][random.integers(3)]
        case _:
            for at in random.integers(len(content), size=random.integers(1, 6)):
                content[at] = random.integers(256)
    return bytes(content)


def own_archive(folder):
    every_field().save(folder / "own.npz")
    return folder / "own.npz"


def packed_mat(folder):
    return mrzero_mat(folder, compressed=True)


@pytest.mark.parametrize(
    ("write", "part"),
    [(write, "") for write in (bifti, mrzero_npz, own_archive, mrzero_mat, packed_mat, jemris, koma)]
    + [(bifti, "field.nii"), (bifti, "density.nii.gz")],
)
def test_mutated_bytes(tmp_path, write, part):
    path = write(tmp_path)
    target = tmp_path / (part or path.name)
    content, random, refused = target.read_bytes(), np.random.default_rng(0), 0
    for _ in range(ROUNDS):
        target.write_bytes(mutated(content, random))
        refused += is_refused(path)
    assert refused > ROUNDS / 5


@pytest.mark.parametrize("write", [mrzero_npz, own_archive])
def test_mutated_arrays_under_a_right_checksum(tmp_path, write):
    path, random, refused = write(tmp_path), np.random.default_rng(0), 0
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for victim in random.choice(list(members), ROUNDS):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, mutated(content, random) if name == victim else content)
        refused += is_refused(path)
    assert refused > ROUNDS / 5


def slots(node):
    for key in range(len(node)) if isinstance(node, list) else node if isinstance(node, dict) else ():
        yield node, key
        yield from slots(node[key])


def test_mutated_json_values(tmp_path):
    reslice = {"affine": FLIPPED[:3].tolist(), "resolution": [4, 3, 2]}
    path = bifti(tmp_path, {"B1+": [1, 0.5], "B1-": [1]}, reslice_to=reslice, patient={"position": "HFS"})
    document, random, refused = json.loads(path.read_text()), np.random.default_rng(0), 0
    for _ in range(2 * ROUNDS):
        changed = copy.deepcopy(document)
        places = list(slots(changed))
        node, key = places[random.integers(len(places))]
        node[key] = ODD_VALUES[random.integers(len(ODD_VALUES))]
        path.write_text(json.dumps(changed))
        refused += is_refused(path)
    assert refused > ROUNDS


def huge_nifti(shape):
    def write(folder):
        path, header = bifti(folder), nibabel.Nifti1Header()
        header.set_data_shape(shape)
        (folder / "density.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
        return path

    return write


def huge_npz(key, shape):
    def write(folder):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
        with zipfile.ZipFile(folder / "huge.npz", "w") as archive:
            archive.writestr(f"{key}.npy", header.getvalue() + bytes(64))
        return folder / "huge.npz"

    return write


def huge_mat(folder):
    packed = zlib.compress(struct.pack("<II", 14, 4_000_000_000) + bytes(64))
    path = mrzero_mat(folder)
    path.write_bytes(path.read_bytes()[:128] + struct.pack("<II", 15, len(packed)) + packed)
    return path


def many_tissues(folder):
    nifti(folder / "empty.nii.gz", np.zeros((256, 256, 128), np.uint8))
    return bifti(folder, tissues={str(number): {"density": "empty.nii.gz[0]"} for number in range(256)})


def many_coils(folder):
    nifti(folder / "full.nii.gz", np.ones((200, 200, 100), np.uint8))
    return bifti(folder, tissues={"water": {"density": "full.nii.gz[0]", "B1-": [2] * 256}})


def unwritten(*shape):
    return {"shape": shape, "dtype": "f8", "chunks": True}


@pytest.mark.parametrize(
    "write",
    [
        huge_nifti((2000, 2000, 2000, 1)),
        huge_nifti((400, 400, 400, 200)),
        huge_npz("PD_map", (2000, 2000, 2000)),
        huge_npz("positions", (5 * 10**9, 3)),
        huge_mat,
        many_tissues,
        many_coils,
        lambda f: bifti(f, reslice_to={"affine": FLIPPED.tolist(), "resolution": [2000] * 3}),
        lambda f: jemris(f, data=unwritten(2000, 2000, 2000, 5)),
        lambda f: jemris(f, data=unwritten(400, 400, 400, 5)),
        lambda f: jemris(f, resolution=unwritten(5 * 10**9)),
        lambda f: koma(f, {"position/x": unwritten(5 * 10**9)}),
    ],
)
def test_a_small_file_that_claims_billions_is_refused_before_they_are_made(tmp_path, write):
    path = write(tmp_path)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 100_000
    tracemalloc.start()
    try:
        with pytest.raises(pdgx.PdgxError, match=f"{path.name}.* past the limit of"):
            pdgx.read_phantom(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
