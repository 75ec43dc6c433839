"""Experiment 4: a spiral with explicit samples along z, against the analytic slice collapse."""

import numpy as np
from common import PAPER, Findings, Setup, Table, error, main, sheet, show, simulate
from skimage.metrics import structural_similarity

from pdgx import sequences


def run(setup: Setup) -> Findings:
    sequence, phantom = sequences.spiral(matrix=setup.matrix, interleaves=4), setup.layer()
    analytic = simulate(sequence, phantom, **PAPER).image()
    table = Table("Samples along z", {"SSIM": ".4%", "NRMSE": ".1e"})
    for count in (2, 8, 32):
        explicit = simulate(sequence, phantom, slice_samples=count, **PAPER).image()
        similarity = structural_similarity(explicit, analytic, data_range=analytic.max())
        table.add(str(count), similarity, error(explicit, analytic))

    figure, (row,) = sheet(1, 3, 2.3, 0.9)
    show(row[0], explicit, "32 samples along z")
    show(row[1], analytic, "analytic collapse")
    difference = 100 * np.abs(explicit - analytic) / analytic.max()
    figure.colorbar(show(row[2], difference, "difference (% of the peak)"), ax=row[2])
    return {"slice_collapse": figure, "slice_collapse_similarity": table}


if __name__ == "__main__":
    main(run)
