"""The picture of the README: one phantom under four sequences."""

import numpy as np
from common import Findings, Setup, main
from matplotlib.figure import Figure

import pdgx
from pdgx import sequences


def run(setup: Setup) -> Findings:
    matrix = 16 if setup.small else 240
    phantom = setup.layer() if setup.phantom else pdgx.head_phantom(matrix)
    matrix = setup.matrix if setup.phantom else matrix
    scans = {
        "FLASH": sequences.flash(matrix=matrix, flip=40, tr=60e-3, te=4.6e-3),
        "RARE": sequences.rare(matrix=matrix, tr=4.0, te=90e-3, echoes=16, echo_spacing=10e-3, dummies=1),
        "bSSFP": sequences.bssfp(matrix=matrix, flip=40, tr=21e-3, dummies=100),
        "SE-EPI, fat saturated": sequences.se_epi(
            matrix=matrix, shots=8, readout=0.8e-3, tr=2.0, dummies=2, fat_saturation=True
        ),
    }
    width, height = round(0.75 * matrix), round(0.875 * matrix)
    left, bottom = (matrix - width) // 2, (matrix - height) // 2
    figure = Figure(figsize=(7.2, 2.4), facecolor="black")
    for place, (name, scan) in enumerate(scans.items()):
        image = pdgx.simulate(scan, phantom, tolerance=1e-2).image()[left : left + width, bottom : bottom + height]
        white = min(2.2 * np.median(image[image > 0.1 * image.max()]), image.max())
        axes = figure.add_axes((place / 4, 0.015, 1 / 4, 2.1 / 2.4))
        axes.imshow(image.T, "gray", origin="lower", vmin=0, vmax=white, interpolation="nearest")
        axes.set_title(name, color="white", fontsize=10, pad=2)
        axes.set_axis_off()
    return {"head": figure}


if __name__ == "__main__":
    main(run)
