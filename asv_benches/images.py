"""Unfolding every third line, spoke or arm from 8 coils. `python -m asv_benches.images` prints the manual's table."""

import time
from functools import cache

import numpy as np

import pdgx
from pdgx import sequences

_PROTOCOLS = {
    "FLASH": lambda matrix: sequences.flash(matrix=matrix, dummies=200),
    "EPI": lambda matrix: sequences.epi(
        matrix=matrix, shots=matrix // 64, dummies=30 * (matrix > 64), readout=0.5e-3 * max(1, matrix / 160)
    ),
    "radial": lambda matrix: sequences.radial(matrix=matrix, dummies=200),
    "spiral": lambda matrix: sequences.spiral(matrix=matrix, interleaves=3 * (matrix // 64) ** 2, dummies=100),
}
_SIZES = {
    "head 64 at 64": (64, 64),
    "head 128 at 64": (128, 64),
    "mni152 at 64": (0, 64),
    "head 256 at 256": (256, 256),
}


@cache
def _phantom(voxels):
    return (
        pdgx.head_phantom(voxels, coils=8) if voxels else pdgx.read_phantom("mni152").slice(0.0, 0.02).replace(coils=8)
    )


def measure(protocol, size):
    """The error against the full scan's image, and the CPU seconds of the unfolding."""
    phantom, matrix = _phantom(_SIZES[size][0]), _SIZES[size][1]
    result = pdgx.simulate(_PROTOCOLS[protocol](matrix), phantom, progress=False)
    expected, start = result.image(coils=phantom), time.process_time()
    image = result.image(coils=phantom, method="sense", readouts={"LIN": range(0, 1000, 3)}, matrix=matrix)
    return np.linalg.norm(image - expected) / np.linalg.norm(expected), time.process_time() - start


class Unfolding:
    params = (list(_PROTOCOLS), [size for size in _SIZES if size.startswith("head")])
    param_names = ("protocol", "size")
    timeout = 600

    def setup_cache(self):
        return {(protocol, size): measure(protocol, size) for protocol in self.params[0] for size in self.params[1]}

    def track_error(self, found, protocol, size):
        return found[protocol, size][0]

    def track_time(self, found, protocol, size):
        return found[protocol, size][1]

    track_error.unit, track_time.unit = "relative error", "seconds"


if __name__ == "__main__":
    for name in _PROTOCOLS:
        print(name, *("{:.2%} in {:.1f} s".format(*measure(name, size)) for size in _SIZES), sep=" | ", flush=True)
