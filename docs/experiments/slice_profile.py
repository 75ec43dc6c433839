"""Experiment 1: the FLASH slice profile, rebuilt from the retained states, against a line of Bloch spins."""

import numpy as np
from common import PAPER, Findings, Setup, Table, limits_allowed, main
from matplotlib.figure import Figure

import pdgx
from pdgx import analysis, sequences
from pdgx.validation import bloch_magnetisation

TISSUES = {"white matter": {"t1": 0.85, "t2": 0.07}, "CSF": {"t1": 4.0, "t2": 1.8}}


def run(setup: Setup) -> Findings:
    sequence = sequences.flash(matrix=setup.matrix)
    repetitions = np.array([1, 16] if setup.small else [1, 20, 50, 128])
    echoes = sequence.pulses.centre[repetitions - 1] + 5e-3
    table = Table("Tissue, model", {"States": "d", "Error of |Mxy|": ".1e", "Error of Mz": ".1e", "Phase (°)": ".2g"})
    findings: Findings = {"slice_profile_errors": table}
    for tissue, times in TISSUES.items():
        voxel = pdgx.Phantom([[0.0, 0.0, 0.0]], voxel_size=(2e-3, 2e-3, 10e-3), **times)
        for model, options in (("taps, paper's settings", PAPER), ("default", {})):
            with limits_allowed(options):
                profile = analysis.slice_profile(sequence, voxel, echoes, points=101 if setup.small else 401, **options)
            line = pdgx.Phantom(np.outer(profile.positions, [0, 0, 1]), voxel_shape="point", **times)
            spins = bloch_magnetisation(sequence, line, echoes, rf_relaxation=options.get("rf_relaxation", True))
            mxy, mz = spins[..., 0] + 1j * spins[..., 1], spins[..., 2]

            peak = np.abs(mxy).max(axis=1, keepdims=True)
            residual = (np.abs(profile.transverse) - np.abs(mxy)) / peak
            phase = np.angle(profile.transverse * mxy.conj(), deg=True)
            spread = np.sqrt(np.average(phase**2, axis=1, weights=np.abs(mxy) ** 2)).max()
            worst = np.abs(residual).max(), np.abs(profile.longitudinal - mz).max()
            table.add(f"{tissue}, {model}", profile.states, *worst, spread)
            if options is PAPER:
                name = "slice_profile_" + tissue.lower().replace(" ", "_")
                findings[name] = draw(profile, mxy, mz, residual, phase, [f"{tissue}, TR {n}" for n in repetitions])
    return findings


def draw(
    profile: analysis.SliceProfile,
    mxy: np.ndarray,
    mz: np.ndarray,
    residual: np.ndarray,
    phase: np.ndarray,
    titles: list[str],
) -> Figure:
    figure, z = Figure(figsize=(8.5, 4.6), layout="constrained"), 1e3 * profile.positions
    grid = figure.subplots(4, len(titles), sharex=True, sharey="row", height_ratios=[2, 2, 1.4, 1.4])
    phase = np.where(np.abs(mxy) > 0.1 * np.abs(mxy).max(axis=1, keepdims=True), phase, np.nan)
    for index, (along, across, size, angle) in enumerate(grid.T):
        for axes, exact, rebuilt in ((along, mz, profile.longitudinal), (across, abs(mxy), abs(profile.transverse))):
            axes.plot(z, exact[index], color="0.7", linewidth=2, label="Bloch")
            axes.plot(z, rebuilt[index], color="C3", linewidth=0.6, label="taps")
        size.plot(z, 100 * residual[index], "k", linewidth=0.6)
        angle.plot(z, phase[index], "C0", linewidth=0.6)
        along.set_title(titles[index], fontsize=10)
        angle.set_xlabel("z (mm)")
    for axes, name in zip(grid[:, 0], ("Mz", "|Mxy|", "Δ|Mxy| (%)", "Δφ (°)"), strict=True):
        axes.set_ylabel(name)
    grid[0, 0].legend(fontsize=8)
    figure.align_ylabels()
    return figure


if __name__ == "__main__":
    main(run)
