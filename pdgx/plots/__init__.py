"""Pictures of sequences, phantoms and results.

Each function returns a Matplotlib figure. It draws on `figure` if one is given, which may be a subfigure, and
otherwise on a new one that belongs to no window.
"""

from pdgx.plots._images import images, phantom_maps
from pdgx.plots._sequence import sequence_diagram, trajectory

__all__ = ["images", "phantom_maps", "sequence_diagram", "trajectory"]
