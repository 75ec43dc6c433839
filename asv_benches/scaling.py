"""How time and memory grow with voxels, repetitions, slices and coils."""

import functools
import timeit
import tracemalloc

import numpy as np

import pdgx
from pdgx import sequences
from pdgx.phantom.coils import receive_array

from .inputs import brain, roughened, sequence_file


def _flash_on_brain():
    return sequence_file("flash_128"), brain()


def _more_voxels(times):
    phantom = brain()
    return sequence_file("flash_128"), roughened(phantom[np.tile(np.arange(len(phantom)), times)])


def _coils():
    phantom = brain()
    return sequence_file("flash_128"), phantom.replace(coils=receive_array(phantom.positions, 32))


_CASES = {
    "3D head": (
        lambda: (sequence_file("flash_128"), pdgx.read_phantom("head")),
        lambda: (sequence_file("flash_128"), pdgx.read_phantom("head3d")),
    ),
    "32 layers of 2 mm": (_flash_on_brain, lambda: (sequence_file("flash_128"), brain().extrude(32, 2e-3))),
    "10 x voxels": (_flash_on_brain, lambda: _more_voxels(10)),
    "100 x against 10 x voxels": (lambda: _more_voxels(10), lambda: _more_voxels(100)),
    "10 x repetitions": (lambda: (sequences.flash(), brain()), lambda: (sequences.flash(repetitions=10), brain())),
    "20 slices": (
        lambda: (sequences.flash(), pdgx.read_phantom("head3d")),
        lambda: (sequences.flash(tr=0.2, slice_positions=6e-3 * (np.arange(20) - 9.5)), pdgx.read_phantom("head3d")),
    ),
    "32 coils": (_flash_on_brain, _coils),
}
"""For each case, the small and the large work."""


def _working_memory(run):
    """The peak of what one simulation allocates."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _measure(builds):
    """Seconds and bytes for the small and the large work. They take turns, so that a slow spell meets both."""
    runs = [functools.partial(pdgx.simulate, *build()) for build in builds]
    peaks = [_working_memory(run) for run in runs]
    rounds = [[timeit.timeit(run, number=1) for run in runs] for _ in range(5)]
    return list(zip(np.min(rounds, axis=0).tolist(), peaks, strict=True))


class Scaling:
    params = (list(_CASES),)
    param_names = ("case",)
    timeout = 900

    def setup_cache(self):
        pdgx.simulate(*_flash_on_brain())  # loads the kernels
        return {case: _measure(builds) for case, builds in _CASES.items()}

    def track_time(self, measured, case):
        return measured[case][1][0]

    def track_time_ratio(self, measured, case):
        return measured[case][1][0] / measured[case][0][0]

    def track_working_memory(self, measured, case):
        return measured[case][1][1]

    def track_working_memory_of_small(self, measured, case):
        return measured[case][0][1]

    track_time.unit, track_time_ratio.unit = "seconds", "ratio"
    track_working_memory.unit = track_working_memory_of_small.unit = "bytes"


class Head3d:
    timeout = 600

    def peakmem_flash_128(self):
        pdgx.simulate(sequence_file("flash_128"), "head3d")
