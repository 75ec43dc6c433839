"""Experiment 5: the error against isochromats as slice orders are added, for the five sequences of Table 1."""

import dataclasses

import numpy as np
from common import PAPER, Findings, Setup, Table, error, isochromats, limits_allowed, main, sheet, show
from matplotlib.figure import Figure

import pdgx
from pdgx import analysis, sequences
from pdgx.validation import isochromat_counts

STAGES = ("hard", "n = 0", "|n| ≤ 1", "|n| ≤ 4", "all orders", "default")


def run(setup: Setup) -> Findings:
    matrix, phantom = setup.matrix, setup.miniature()
    protocols = {
        "FLASH": sequences.flash(matrix=matrix),
        "SE-EPI": sequences.se_epi(matrix=matrix, shots=max(matrix // 32, 1), te=50e-3),
        "RARE": sequences.rare(matrix=matrix),
        "radial": sequences.radial(matrix=matrix),
        "spiral": sequences.spiral(matrix=matrix),
    }
    plain, scaled = (Table("NRMSE", dict.fromkeys(STAGES, ".2%")) for _ in range(2))
    convergence = Table("Sequence", {"Spins per voxel": "d", "Change with a third": ".1e", "With twice as many": ".1e"})
    findings: Findings = {"order_errors": plain, "order_errors_scaled": scaled, "order_convergence": convergence}
    for name, sequence in protocols.items():
        with limits_allowed():
            split = analysis.split_by_order(sequence, phantom, bands=(0, 1, 4), **PAPER)
        signals = [
            pdgx.simulate(sequence, phantom, rf_model="hard").signal,
            *np.cumsum([part.signal for part in split.parts.values()], axis=0),
            pdgx.simulate(sequence, phantom).signal,
            isochromats(sequence, phantom),
        ]
        *images, reference = (dataclasses.replace(split.whole, signal=signal).image() for signal in signals)
        plain.add(name, *(error(image, reference) for image in images))
        scaled.add(name, *(error(image, reference, scaled=True) for image in images))
        if name == "FLASH":
            findings["order_images"] = draw_images(images, reference)

        # Every tissue is among these voxels, from the shortest T2 to the longest.
        some = phantom[np.argsort(phantom.t2)[np.linspace(0, len(phantom) - 1, 4 if setup.small else 64).astype(int)]]
        coarse, used, fine = (isochromats(sequence, some, finer) for finer in (1 / 3, 1, 2))
        convergence.add(name, isochromat_counts(sequence, some)[2], error(coarse, used), error(fine, used))
    return findings | {"order_bands": draw_errors(plain, scaled)}


def draw_errors(plain: Table, scaled: Table) -> Figure:
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, table, title in zip(panels, (plain, scaled), ("As simulated", "After scaling"), strict=True):
        for name, row in table.rows.items():
            *taps, default = row.values()
            (line,) = axes.semilogy(STAGES[:-1], taps, "o-", markersize=4, label=name)
            axes.plot(STAGES[-1:], default, "D", markersize=4, color=line.get_color())
        axes.set_title(title)
        axes.tick_params(axis="x", labelsize=9)
    panels[0].set_ylabel("NRMSE against isochromats")
    panels[0].legend(fontsize=8)
    return figure


def draw_images(images: list[np.ndarray], reference: np.ndarray) -> Figure:
    figure, grid = sheet(2, len(images), 1.35, 0.8)
    white = np.quantile(reference, 0.999)
    for (top, bottom), image, stage in zip(grid.T, images, STAGES, strict=True):
        image = image * np.vdot(image, reference) / np.vdot(image, image)
        show(top, image, stage, keep=0.5, vmax=white)
        drawn = show(bottom, 100 * (image - reference) / white, keep=0.5, cmap="RdBu_r", vmin=-10, vmax=10)
    figure.colorbar(drawn, ax=grid[1], label="Error (%)", aspect=10)
    return figure


if __name__ == "__main__":
    main(run)
