"""What the experiments share: the paper's settings, the phantoms, the command line and the output."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import pdgx
from pdgx.atomic import atomic_path
from pdgx.validation import bloch_signal, isochromat_counts

DOCS = Path(__file__).resolve().parents[1]
FOV, THICKNESS = 0.256, 5e-3
PAPER: dict[str, Any] = {
    "rf_model": "taps",
    "max_states": 300,
    "tap_energy": 1e-6,
    "slice_padding": 2.5e-3,
    "rf_relaxation": False,
}
MODELS: dict[str, dict[str, Any]] = {"hard": {"rf_model": "hard"}, "taps, paper's settings": PAPER, "default": {}}


@dataclass(frozen=True)
class Setup:
    """The size of a run, and its phantom."""

    small: bool = False
    phantom: str | None = None

    @property
    def matrix(self) -> int:
        return 16 if self.small else 128

    def layer(self, height: float = THICKNESS, coarser: int = 1) -> pdgx.Phantom:
        """The phantom's layer nearest to z = 0, moved there, in box voxels of a pixel's width or `coarser` times it."""
        if self.phantom is None:
            return pdgx.head_phantom(self.matrix // coarser, slice_thickness=height)
        phantom, pixel = pdgx.read_phantom(self.phantom), coarser * FOV / self.matrix
        heights = phantom.positions[:, 2]
        layer = phantom.slice(heights[np.abs(heights).argmin()]).resample((pixel, pixel))
        flat = {"positions": layer.positions * [1, 1, 0], "orientation": None, "coils": None}
        return layer.replace(**flat, voxel_shape="box", voxel_size=(pixel, pixel, height), pd=layer.pd / layer.pd.max())

    def miniature(self) -> pdgx.Phantom:
        """The layer at half its width, as `columns`. It has a quarter of the voxels."""
        layer = self.layer(coarser=2)
        return columns(layer.replace(positions=layer.positions / 2))

    def volume(self) -> pdgx.Phantom:
        """32 layers of 1 mm about z = 0, or 8 of 2 mm. A flat phantom is repeated."""
        layers, height = (8, 2e-3) if self.small else (32, 1e-3)
        if self.phantom is None:
            return pdgx.head_phantom((self.matrix, self.matrix, layers), fov=(FOV, FOV, layers * height))
        phantom, size = pdgx.read_phantom(self.phantom), (FOV / self.matrix, FOV / self.matrix, height)
        if np.ptp(phantom.positions[:, 2]) < 1e-6:
            return self.layer().extrude(layers, height)
        return phantom.slice(0.0, layers * height).resample(size).replace(voxel_shape="box", coils=None)


def columns(phantom: pdgx.Phantom) -> pdgx.Phantom:
    """Voxels of no width, without diffusion and T2'. One line of isochromats resolves each."""
    return phantom.replace(voxel_size=(1e-9, 1e-9, phantom.voxel_size[2]), diffusion=0.0, t2dash=np.inf)


def isochromats(sequence: pdgx.Sequence, phantom: pdgx.Phantom, finer: float = 1.0) -> np.ndarray:
    """The reference signal of `columns`, with `finer` times the spins that resolve every pathway."""
    return bloch_signal(sequence, phantom, isochromats=(1, 1, round(finer * isochromat_counts(sequence, phantom)[2])))


def error(values: np.ndarray, reference: np.ndarray, *, scaled: bool = False) -> float:
    """The norm of the difference over that of the reference. `scaled` first fits one factor to the values."""
    if scaled:
        values = values * np.vdot(values, reference).real / np.vdot(values, values).real
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


@contextmanager
def limits_allowed(options: dict[str, Any] = PAPER) -> Iterator[None]:
    """With a cap on the states, silence the warning that the tolerance is missed: the experiments measure that."""
    with warnings.catch_warnings():
        if "max_states" in options:
            warnings.filterwarnings("ignore", ".*above the tolerance", pdgx.PdgxWarning)
        yield


def simulate(sequence: pdgx.Sequence, phantom: pdgx.Phantom, **options: Any) -> pdgx.Result:
    """`pdgx.simulate` with `limits_allowed`."""
    with limits_allowed(options):
        return pdgx.simulate(sequence, phantom, **options)


def sheet(rows: int, columns: int, side: float = 1.7, extra: float = 0.3) -> tuple[Figure, Any]:
    """A figure with a grid of axes for pictures."""
    figure = Figure(figsize=(side * columns + extra, side * rows + 0.3), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw={"xticks": [], "yticks": []})


def show(axes: Any, image: np.ndarray, title: str = "", *, keep: float = 0.875, **style: Any) -> Any:
    """The middle of an [x, y] image, with x to the right and y up."""
    margin = round(len(image) * (1 - keep) / 2)
    inner = slice(margin, len(image) - margin)
    axes.set_title(title, fontsize=9)
    style = {"cmap": "gray", "vmin": 0, "vmax": np.quantile(image, 0.999), "interpolation": "nearest"} | style
    return axes.imshow(image[inner, inner].T, origin="lower", **style)


@dataclass(frozen=True)
class Table:
    """Numbers by row and column."""

    corner: str
    formats: dict[str, str]
    """Each column's name, and the format of its numbers."""
    rows: dict[str, dict[str, float]] = field(default_factory=dict)

    def add(self, row: str, *values: float) -> None:
        self.rows[row] = dict(zip(self.formats, values, strict=True))

    def __str__(self) -> str:
        def cell(name: str, value: float) -> str:
            return "" if np.isnan(value) else re.sub(r"e([-+])0", r"e\1", format(value, self.formats[name]))

        lines = [[self.corner, *self.formats], ["---", *["--:"] * len(self.formats)]]
        lines += [[row, *(cell(*each) for each in values.items())] for row, values in self.rows.items()]
        return "\n".join("| " + " | ".join(text.replace("|", "\\|") for text in line) + " |" for line in lines)


Findings = dict[str, Figure | Table]


def main(*experiments: Callable[[Setup], Findings], argv: list[str] | None = None) -> Findings:
    """Run experiments as the command line asks: print their tables and write their figures."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--phantom", help="a phantom file, in place of the built-in head")
    parser.add_argument("--small", action="store_true", help="a matrix of 16 in place of 128")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--out", type=Path, default=Path("pdgx_figures"), help="folder (default: pdgx_figures)")
    place.add_argument("--publish", action="store_true", help="renew docs/figures and the tables of docs/validation.md")
    arguments = parser.parse_args(argv)
    if arguments.publish and (arguments.small or arguments.phantom):
        parser.error("--publish is for the built-in head at full size")
    folder, everything = DOCS / "figures" if arguments.publish else arguments.out, {}
    try:
        if arguments.phantom:
            pdgx.read_phantom(arguments.phantom)
        folder.mkdir(parents=True, exist_ok=True)
        for experiment in experiments:
            start = time.perf_counter()
            for name, finding in experiment(Setup(arguments.small, arguments.phantom)).items():
                everything[name] = finding
                if isinstance(finding, Figure):
                    _save(finding, folder / f"{name}.png", 40 if arguments.small else 100)
                    continue
                print(f"\n{name}\n{finding}")
                if arguments.publish:
                    _publish(name, finding)
            print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    except (pdgx.PdgxError, OSError) as problem:
        parser.exit(2, f"error: {problem}\n")
    return everything


def _save(figure: Figure, path: Path, dots_per_inch: int) -> None:
    """With a palette, which keeps the file small."""
    figure.set_dpi(dots_per_inch)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    with atomic_path(path) as scratch:
        picture.quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(scratch, optimize=True)
    print(f"wrote {path}")


def _publish(name: str, table: Table) -> None:
    """Replace the table that follows `<!-- name -->` in the validation page."""
    page = DOCS / "validation.md"
    marker = f"<!-- {name} -->\n"
    before, found, after = page.read_text(encoding="utf-8").partition(marker)
    if not found:
        raise pdgx.PdgxError(f"{page} has no line {marker.strip()}; add one where the table belongs.")
    with atomic_path(page) as scratch:
        rest = re.sub(r"\A\n*(\|.*\n)*\n*", "", after)
        scratch.write_text(f"{before}{marker}\n{table}\n\n{rest}".rstrip() + "\n", encoding="utf-8")
