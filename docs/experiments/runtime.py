"""Experiment 8: the time of each stage for FLASH, by RF model. Run it on a machine that is otherwise idle."""

import os
import time

import numpy as np
from common import PAPER, Findings, Setup, Table, main, simulate
from matplotlib.figure import Figure

from pdgx import sequences
from pdgx.validation import bloch_signal

STAGES = {"RF": ("rf",), "Prepass": ("prepass",), "Replay": ("replay", "interpolation", "readout")}


def run(setup: Setup) -> Findings:
    sequence, layer, volume = sequences.flash(matrix=setup.matrix), setup.layer(), setup.volume()
    cases = {  # the phantom, the options, and the paper's total in s
        "hard": (layer, {"rf_model": "hard"}, 6.844),
        "local": (layer, {"rf_model": "local"}, 5.582),
        "taps, paper's settings": (layer, PAPER, 24.862),
        "default": (layer, {}, np.nan),
        "taps, paper's settings, 3D": (volume, PAPER, 63.73),
        "default, 3D": (volume, {}, np.nan),
    }
    table = Table(f"Seconds on {os.cpu_count()} CPU cores", dict.fromkeys([*STAGES, "Total"], ".3g") | {"Paper": ".1f"})
    simulate(sequence, layer)  # loads the compiled code
    for name, (phantom, options, paper) in cases.items():
        runs = []
        for _ in range(1 if setup.small else 3 if phantom is volume else 9):
            start = time.perf_counter()
            seconds = simulate(sequence, phantom, **options).report.seconds
            runs.append(
                [*(sum(seconds[each] for each in parts) for parts in STAGES.values()), time.perf_counter() - start]
            )
        table.add(name, *sorted(runs, key=lambda run: run[-1])[len(runs) // 2], paper)

    figure = Figure(figsize=(7, 2.6), layout="constrained")
    axes, left = figure.subplots(), np.zeros(len(cases))
    for stage in STAGES:
        shares = np.array([100 * row[stage] / row["Total"] for row in table.rows.values()])
        bars, left = axes.barh(list(cases), shares, left=left, label=stage), left + shares
    axes.bar_label(bars, [f" {row['Total']:.2f} s" for row in table.rows.values()])
    axes.set(xlabel="Share of the total (%)", xlim=(0, 115), xticks=range(0, 101, 20))
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=3, frameon=False)

    # Whole box voxels need millions of isochromats each, so one voxel for each core is timed.
    some = layer[np.linspace(0, len(layer) - 1, os.cpu_count() or 1).astype(int)]
    bloch_signal(sequence, some, ignore=["diffusion", "t2dash"], isochromats=(1, 1, 1))
    start = time.perf_counter()
    bloch_signal(sequence, some, ignore=["diffusion", "t2dash"])
    total = (time.perf_counter() - start) * len(layer) / len(some)
    table.add("isochromats, extrapolated", np.nan, np.nan, np.nan, float(f"{total:.2g}"), 180.68)
    return {"runtime": figure, "runtime_seconds": table}


if __name__ == "__main__":
    main(run)
