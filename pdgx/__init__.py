"""MRI simulation with phase distribution graphs and Bloch-resolved RF."""

from pdgx.errors import PdgxError, PdgxWarning
from pdgx.output.result import Result
from pdgx.phantom.model import Phantom
from pdgx.sequence.model import Sequence
from pdgx.version import __version__

__all__ = ["PdgxError", "PdgxWarning", "Phantom", "Result", "Sequence", "__version__"]
