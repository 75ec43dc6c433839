"""What the plots share: the figure, and how a picture is laid on axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage

from pdgx.errors import PdgxError


def canvas(figure: Any, width: float, height: float) -> Any:
    """The caller's figure or subfigure, or a new one of a size in inches."""
    if figure is None:
        return Figure(figsize=(width, height), layout="constrained")
    if not isinstance(figure, FigureBase):
        raise PdgxError(f"figure must be a Matplotlib figure or subfigure, not {type(figure).__name__}.")
    return figure


def show(axes: Axes, picture: np.ndarray, title: str = "", aspect: float = 1.0, **style: Any) -> AxesImage:
    """An [x, y] picture with x to the right and y up. The title is taken as plain text."""
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize="medium", parse_math=False)
    style.setdefault("cmap", "gray")
    return axes.imshow(picture.T, origin="lower", aspect="auto" if 1 in picture.shape else aspect, **style)


def white_level(pictures: np.ndarray) -> float:
    """Nearly the brightest value."""
    bright = pictures[pictures > 0.1 * pictures.max()]
    return float(np.quantile(bright, 0.998)) if bright.size else 1.0


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` indices below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
