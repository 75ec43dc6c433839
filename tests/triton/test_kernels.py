"""The kernels against NumPy, through each way of dividing the work."""

import gc
import weakref

import pytest

import pdgx
from pdgx.backends import select
from tests.backends.inputs import LookUp, Pulse, Readout, Replay
from tests.backends.scenes import echoes, phantom
from tests.backends.targets import AGREEMENT, error

CASES = {
    "rotate": Pulse("rotate"),
    "relax": Pulse("relax"),
    "look up": LookUp(),
    "replay": Replay(),
    "readout": Readout(),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def expected(case):
    return case(select.select_backend("numpy", None, "float64"))


def names(launches):
    return [name.removesuffix("_kernel") for name, _ in launches]


@pytest.mark.parametrize("dtype", AGREEMENT)
@each_case
def test_kernels_agree_with_numpy(make_backend, case, dtype):
    assert error(case(make_backend(dtype)), expected(case)) < AGREEMENT[dtype] / 100


def test_a_simulation_agrees_with_numpy(make_backend, monkeypatch):
    monkeypatch.setitem(select._BUILDERS, "triton", lambda device, dtype: make_backend(dtype, programs=8))
    options = {"tolerance": 1e-2, "rf_relaxation": False}
    signal = pdgx.simulate(echoes(), phantom(count=3), backend="triton", **options).signal
    assert error(signal, pdgx.simulate(echoes(), phantom(count=3), backend="numpy", **options).signal) < 1e-5


def test_little_memory_divides_the_replay_and_changes_no_bit(make_backend, launches):
    case = Replay(widths=(3, 11, 2, 11, 11, 11, 4), degree=2, voxels=12)
    whole = case(make_backend())
    assert names(launches) == ["advance", "emit"]
    divided = case(make_backend(chunk_bytes=2**13))
    assert names(launches).count("advance") > 4  # two chunks of voxels, each in several stretches of steps
    assert error(divided, whole) == 0
    assert error(whole, expected(case)) < 1e-11


def test_few_lanes_share_out_wide_steps_and_change_no_bit(make_backend, launches, monkeypatch):
    monkeypatch.setattr("pdgx_triton.replay._ROUNDS_PER_LAUNCH", 1)
    case = Replay(nodes=1, voxels=5)
    shared = case(make_backend(programs=3))
    assert [grid for name, grid in launches if name == "advance_kernel"] == [(1, 3)] * (case.graph.steps - 1)
    assert error(shared, case(make_backend())) == 0
    assert error(shared, expected(case)) < 1e-11


@pytest.mark.parametrize(("device", "chunks", "sums"), [({"programs": 100}, 1, 3), ({"chunk_bytes": 2**12}, 3, 1)])
def test_the_readout_divides_its_voxels(make_backend, launches, device, chunks, sums):
    case = Readout(rows=(2, 9), lengths=(1, 1), coils=2)
    assert error(case(make_backend(**device)), expected(case)) < 1e-11
    assert names(launches) == ["rows", "product"] * chunks
    assert launches[-1][1][1] == sums


@pytest.mark.parametrize(
    ("case", "kernels"),
    [
        (Pulse("rotate", lanes=5000, steps=500), ["rotate"]),
        (Pulse("relax", lanes=5000, steps=500), ["relax"]),
        (LookUp(lanes=5000), ["look_up"]),
        (Replay(widths=(30,) * 500, nodes=24, voxels=40), ["advance", "emit"]),
        (Readout(rows=(5,) * 400, lengths=(8,) * 400, voxels=500), ["rows", "product"]),
    ],
    ids=CASES,
)
def test_large_work_takes_few_launches_and_reads_nothing_back(make_backend, launches, case, kernels):
    """Reading a value from the "meta" device is an error, and so is mixing its tensors with the host's."""
    assert case(make_backend("float32", programs=400, chunk_bytes=2**28, place="meta")).is_meta
    assert names(launches) == kernels


@pytest.mark.parametrize(("kind", "again"), [(Replay, 1), (Readout, 0)])
def test_tables_are_uploaded_once_and_freed_with_their_owner(make_backend, launches, monkeypatch, kind, again):
    from pdgx_triton.device import Device

    uploads, upload = [], Device.upload

    def record(device, array, dtype):
        uploads.append(weakref.ref(tensor := upload(device, array, dtype)))
        return tensor

    monkeypatch.setattr(Device, "upload", record)
    case = kind()
    case(make_backend(place="meta"))
    first = len(uploads)
    case(make_backend(place="meta"))
    assert len(uploads) - first == again < first  # the replay sends the positions of its nodes
    del case
    gc.collect()
    assert not any(upload() is not None for upload in uploads)
