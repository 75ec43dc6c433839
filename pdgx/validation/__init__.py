"""An isochromat Bloch simulator that shares no physics code with `pdgx.simulate`, to check it against."""

from pdgx.validation._reference import bloch_magnetisation, bloch_signal, isochromat_counts

__all__ = ["bloch_magnetisation", "bloch_signal", "isochromat_counts"]
