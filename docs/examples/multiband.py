"""Excite three slices at once, and separate them with the known coil maps (SENSE).

    python docs/examples/multiband.py [--matrix 96] [--coils 16] [-o multiband.png]

Each separated slice is compared with a scan of that slice alone.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import pdgx
from pdgx import sequences
from pdgx.phantom.coils import receive_array

FOV = 0.256
POSITIONS = (-0.024, 0.008, 0.040)  # m; each is the centre of a layer of the phantom


def coil_maps(matrix, coils):
    """(bands, coils, x, y) sensitivities at the pixels of each slice."""
    axis = (np.arange(matrix) - matrix // 2) * FOV / matrix
    z, x, y = np.meshgrid(POSITIONS, axis, axis, indexing="ij")
    maps = receive_array(np.stack([x, y, z], axis=-1).reshape(-1, 3), coils)
    return maps.reshape(coils, *z.shape).swapaxes(0, 1)


def separate(folded, maps):
    """(bands, x, y) from (coils, x, y) images, in which CAIPI has moved band b by b / bands of the field of view."""
    step = folded.shape[-1] // len(maps)
    moved = np.stack([np.roll(each, band * step, axis=-1) for band, each in enumerate(maps)])
    unmixing = np.linalg.pinv(moved.transpose(2, 3, 1, 0))  # for each pixel, (bands, coils)
    slices = np.einsum("xybc,cxy->bxy", unmixing, folded)
    return np.stack([np.roll(each, -band * step, axis=-1) for band, each in enumerate(slices)])


def scan(matrix, coils):
    """The multiband scan's coil images, its separated slices, and the slices scanned one at a time."""
    head, maps = pdgx.head_phantom((matrix, matrix, 32), coils=coils), coil_maps(matrix, coils)
    protocol = {"matrix": matrix, "fov": FOV, "tr": 0.02, "flip": 10, "dummies": 20}
    together = sequences.flash(slice_positions=POSITIONS, multiband=len(POSITIONS), caipi=True, **protocol)
    folded = pdgx.simulate(together, head).image(coils="separate")
    alone = [
        pdgx.simulate(sequences.flash(slice_positions=[position], **protocol), head).image(coils=own)
        for position, own in zip(POSITIONS, maps, strict=True)
    ]
    return folded, separate(folded, maps), np.stack(alone)


def draw(folded, separated, alone, path):
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    axes, peak = figure.subplots(3, 1 + len(POSITIONS)), np.abs(alone).max()
    axes[0, 0].imshow(np.linalg.norm(folded, axis=0).T, origin="lower", cmap="gray")
    axes[0, 0].set_title("multiband")
    rows = {"separated": separated, "alone": alone, "difference × 10": 10 * (separated - alone)}
    for row, (title, images) in zip(axes, rows.items(), strict=True):
        for panel, image, position in zip(row[1:], images, POSITIONS, strict=True):
            panel.imshow(np.abs(image).T, origin="lower", cmap="gray", vmin=0, vmax=peak)
            panel.set_title(f"{title}\nz = {1e3 * position:g} mm")
    for panel in axes.flat:
        panel.set_axis_off()
    figure.savefig(path)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--matrix", type=int, default=96)
    parser.add_argument("--coils", type=int, default=16)
    parser.add_argument("-o", "--output", default="multiband.png")
    arguments = parser.parse_args(argv)
    if arguments.matrix % len(POSITIONS) or arguments.coils < len(POSITIONS):
        parser.error(f"{len(POSITIONS)} bands need as many coils or more, and a matrix that is a multiple of that")
    folded, separated, alone = scan(arguments.matrix, arguments.coils)
    errors = np.linalg.norm(separated - alone, axis=(1, 2)) / np.linalg.norm(alone, axis=(1, 2))
    for position, error in zip(POSITIONS, errors, strict=True):
        print(f"z = {1e3 * position:3g} mm: {error:.1%} from the slice scanned alone")
    draw(folded, separated, alone, arguments.output)
    print(f"wrote {arguments.output}")
    return errors


if __name__ == "__main__":
    main()
