"""Experiment 6: SE-EPI with and without fat saturation: hard pulses, resolved pulses and isochromats."""

import dataclasses

import numpy as np
from common import MODELS, Findings, Setup, Table, isochromats, limits_allowed, main, sheet, show

import pdgx
from pdgx import analysis, sequences


def run(setup: Setup) -> Findings:
    phantom = setup.miniature()
    # Some phantoms fold the shift of fat into b0.
    is_fat = phantom.b0 + 127.7 * phantom.chemical_shift < -300
    if is_fat.all() or not is_fat.any():
        print("The phantom does not have both water and fat, so fat saturation is shown on the built-in head.")
        return run(dataclasses.replace(setup, phantom=None))

    signals: dict[str, list[dict[str, np.ndarray]]] = {name: [] for name in (*MODELS, "isochromats")}
    results: list[pdgx.Result] = []
    for saturation in (False, True):
        shots = max(setup.matrix // 32, 1)
        sequence = sequences.se_epi(matrix=setup.matrix, shots=shots, te=50e-3, dummies=2, fat_saturation=saturation)
        for name, options in MODELS.items():
            with limits_allowed(options):
                split = analysis.split_by_species(
                    sequence, phantom, species=np.where(is_fat, "fat", "water"), **options
                )
            signals[name].append({species: part.signal for species, part in split.parts.items()})
        spins = {"fat": isochromats(sequence, phantom[is_fat]), "water": isochromats(sequence, phantom[~is_fat])}
        signals["isochromats"].append(spins)
        results.append(split.whole)

    table, (figure, grid) = Table("Model", {"Fat left": ".2%", "Water left": ".2%"}), sheet(2, len(signals), 1.9)
    for column, (name, (off, on)) in zip(grid.T, signals.items(), strict=True):
        table.add(name, *(np.linalg.norm(on[each]) / np.linalg.norm(off[each]) for each in ("fat", "water")))
        plain, saturated = (
            dataclasses.replace(result, signal=parts["fat"] + parts["water"]).image()
            for result, parts in zip(results, (off, on), strict=True)
        )
        show(column[0], plain, name, keep=0.66)
        show(column[1], saturated, keep=0.66, vmax=np.quantile(plain, 0.999))
    grid[0, 0].set_ylabel("without")
    grid[1, 0].set_ylabel("with fat saturation")
    return {"fat_saturation": figure, "fat_saturation_left": table}


if __name__ == "__main__":
    main(run)
