"""Run the eight experiments of docs/validation.md, and draw the picture of the README."""

import contrasts
import fat_saturation
import flash_images
import order_bands
import runtime
import slice_collapse
import slice_profile
import taps_and_graphs
import third_dimension
from common import main

SCRIPTS = (
    slice_profile,
    taps_and_graphs,
    flash_images,
    slice_collapse,
    order_bands,
    fat_saturation,
    third_dimension,
    runtime,
    contrasts,
)

if __name__ == "__main__":
    main(*(script.run for script in SCRIPTS))
