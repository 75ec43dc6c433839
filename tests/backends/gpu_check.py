"""On a machine with a GPU, cross-check every back end, then time each: python -m tests.backends.gpu_check"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import pdgx
from pdgx import sequences
from pdgx.arrays import to_numpy
from pdgx.backends.select import select_backend
from tests.backends.targets import AGREEMENT, error

ON_A_GPU = ("triton", "torch", "cupy")


def working_gpu_backends():
    """Their names; what keeps the others from working is printed."""
    names = []
    for name in ON_A_GPU:
        try:
            select_backend(name, "cuda", "float32")
            names.append(name)
        except pdgx.PdgxError as obstacle:
            print(obstacle, file=sys.stderr)
    return names


def best_of(repeats, sequence, phantom, **options):
    """The signal on the host, and the least time that it took after one run to compile."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        signal = to_numpy(pdgx.simulate(sequence, phantom, progress=False, **options).signal)
        seconds.append(time.perf_counter() - start)
    return signal, min(seconds[1:])


def benchmark(names, device, matrix=128, repeats=3):
    """Print a table of times and of differences from `numba`; give the largest difference."""
    flash, head = sequences.flash(matrix=matrix), pdgx.head_phantom((matrix, matrix))
    cases = {f"FLASH, {model}": (flash, head, {"rf_model": model}) for model in ("profile", "taps", "local", "hard")}
    cases["FLASH, every voxel replayed"] = (flash, head, {"interpolate": False})
    cases["FLASH, 16 coils"] = (flash, pdgx.head_phantom((matrix, matrix), coils=16), {})
    cases["RARE"] = (sequences.rare(matrix=matrix), head, {})
    cases["spiral"] = (sequences.spiral(matrix=matrix), head, {})
    print("| Work | numba |", " | ".join(names), "|\n" + "|---" * (2 + len(names)) + "|")
    worst = 0.0
    for title, (sequence, phantom, options) in cases.items():
        expected, seconds = best_of(repeats, sequence, phantom, backend="numba", **options)
        cells = [title, f"{seconds:.3f} s"]
        for name in names:
            signal, seconds = best_of(repeats, sequence, phantom, backend=name, device=device, **options)
            worst = max(error(signal, expected), worst)
            cells.append(f"{seconds:.3f} s, differs by {error(signal, expected):.0e}")
        print("|", " | ".join(cells), "|", flush=True)
    return worst


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.environ.pop("TRITON_INTERPRET", None)
    if not (names := working_gpu_backends()):
        return "No back end can use a GPU here, so nothing was checked."
    tests = [sys.executable, "-m", "pytest", "-q", "tests/backends", "tests/triton"]
    if status := subprocess.run(tests, cwd=Path(__file__).parents[2]).returncode:
        return status
    return 0 if benchmark(names, "cuda") < AGREEMENT["float32"] else "The back ends disagree."


if __name__ == "__main__":
    sys.exit(main())
