"""Built-in protocols. Each returns a `pdgx.Sequence` and, given `path=`, also writes it as a Pulseq file."""

from pdgx.sequences._echo_planar import epi, se_epi
from pdgx.sequences._gradient_echo import bssfp, flash, radial
from pdgx.sequences._rare import rare
from pdgx.sequences._spiral import spiral

__all__ = ["bssfp", "epi", "flash", "radial", "rare", "se_epi", "spiral"]
