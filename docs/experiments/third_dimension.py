"""Experiment 7: a shifted slice in a volume, a 3D-encoded scan, and a 3D B0 map against its 2D reduction."""

import numpy as np
from common import THICKNESS, Findings, Setup, Table, columns, error, isochromats, main, sheet, show
from matplotlib.figure import Figure

import pdgx
from pdgx import sequences


def run(setup: Setup) -> Findings:
    volume = setup.volume()
    table = Table("Case", {"Change of the image": ".1%", "Largest change": ".1%", "Error against isochromats": ".1e"})
    figures = {
        "shifted_slice": shifted_slice(setup, volume, table),
        "encoded_volume": encoded_volume(setup, volume, table),
        "field_map": field_map(setup, volume, table),
    }
    return {**figures, "third_dimension": table}


def shifted_slice(setup: Setup, volume: pdgx.Phantom, table: Table) -> Figure:
    # Dummy shots bring the steady state, whose contrast shows the anatomy.
    scans = {
        mm: sequences.flash(matrix=setup.matrix, dummies=setup.matrix, slice_positions=mm / 1e3) for mm in (-2, 0, 2)
    }
    figure, grid = sheet(1, 4, 2.1)
    for model in ("hard", "profile"):
        images = {mm: pdgx.simulate(scan, volume, rf_model=model).image() for mm, scan in scans.items()}
        for mm in (-2, 2):
            checked = spot_check(setup, scans[mm], volume) if model == "profile" else np.nan
            table.add(
                f"slice at {mm:+} mm, {'hard' if model == 'hard' else 'default'}",
                *change(images[mm], images[0]),
                checked,
            )
    white = np.quantile(images[0], 0.999)
    for axes, (mm, image) in zip(grid[0], images.items(), strict=False):
        show(axes, image, f"slice at {mm} mm", vmax=white)
    show(grid[0, 3], images[2] - images[-2], "+2 mm less −2 mm, × 4", vmin=-white / 8, vmax=white / 8)
    return figure


def encoded_volume(setup: Setup, volume: pdgx.Phantom, table: Table) -> Figure:
    partitions = 4 if setup.small else 8
    scan = sequences.flash(matrix=(setup.matrix, setup.matrix, partitions), slice_thickness=3e-3)
    image = pdgx.simulate(scan, volume).image()
    table.add("3D-encoded FLASH", np.nan, np.nan, spot_check(setup, scan, volume))
    figure, grid = sheet(partitions // 4, 4, 1.6)
    for index, axes in enumerate(grid.flat):
        show(axes, image[..., index], f"z = {3 * (index - partitions // 2)} mm", vmax=np.quantile(image, 0.999))
    return figure


def field_map(setup: Setup, volume: pdgx.Phantom, table: Table) -> Figure:
    # The reduced map has, in each column of voxels, the mean of the field over the slice.
    _, column = np.unique(np.round(volume.positions[:, :2], 6), axis=0, return_inverse=True)
    weight = volume.pd * ((np.abs(volume.positions[:, 2]) <= THICKNESS / 2) + 1e-6) + 1e-30
    reduced = volume.replace(b0=(np.bincount(column, weight * volume.b0) / np.bincount(column, weight))[column])
    scan = sequences.epi(matrix=setup.matrix, fat_saturation=True)
    full, flat = (pdgx.simulate(scan, phantom).image() for phantom in (volume, reduced))
    table.add("EPI, 3D against 2D B0", *change(full, flat), spot_check(setup, scan, volume))

    figure, (row,) = sheet(1, 3, 2.3, 0.9)
    white = np.quantile(flat, 0.999)
    show(row[0], full, "3D B0 map", vmax=white)
    show(row[1], flat, "its mean over the slice", vmax=white)
    drawn = show(row[2], 100 * (full - flat) / white, "difference (% of white)", vmin=-10, vmax=10)
    figure.colorbar(drawn, ax=row[2])
    return figure


def change(image: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    """As an NRMSE, and the most in one pixel over the brightest pixel."""
    return error(image, base), float(np.abs(image - base).max() / base.max())


def spot_check(setup: Setup, scan: pdgx.Sequence, volume: pdgx.Phantom) -> float:
    """The error of the complex signal of some voxels from all over the volume."""
    some = columns(volume[np.random.default_rng(0).choice(len(volume), 16 if setup.small else 100)])
    return error(pdgx.simulate(scan, some).signal, isochromats(scan, some))


if __name__ == "__main__":
    main(run)
