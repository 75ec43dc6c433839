"""Experiment 3: the first and the third FLASH image in a row: order-local, slice-resolved and from isochromats."""

import dataclasses

import numpy as np
from common import MODELS, Findings, Setup, Table, error, isochromats, main, sheet, show, simulate

from pdgx import sequences


def run(setup: Setup) -> Findings:
    sequence, phantom = sequences.flash(matrix=setup.matrix, repetitions=3), setup.miniature()
    results = {name: simulate(sequence, phantom, **options) for name, options in MODELS.items()}
    results["isochromats"] = dataclasses.replace(results["default"], signal=isochromats(sequence, phantom))
    images = {name: result.image()[[0, 2]] for name, result in results.items()}

    formats = {"NRMSE": ".2%", "After scaling": ".2%", "Brightness": ".3f", "Middle over brightest": ".3f"}
    table, (figure, grid) = Table("Repeat, model", formats), sheet(2, len(images), 1.9)
    middle = slice(7 * setup.matrix // 16, 9 * setup.matrix // 16)
    for index, repeat in enumerate(("first", "third")):
        reference = images["isochromats"][index]
        for axes, (name, pair) in zip(grid[index], images.items(), strict=True):
            image = pair[index]
            show(axes, image, "" if index else name, keep=0.5)
            errors = (
                [np.nan] * 2 if name == "isochromats" else [error(image, reference, scaled=s) for s in (False, True)]
            )
            contrast = image[middle, middle].mean() / np.quantile(image, 0.999)
            table.add(f"{repeat}, {name}", *errors, image.sum() / reference.sum(), contrast)
        grid[index, 0].set_ylabel(f"{repeat} repeat")
    return {"flash_images": figure, "flash_errors": table}


if __name__ == "__main__":
    main(run)
