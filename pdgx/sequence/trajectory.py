"""The nominal k-space trajectory."""

import numpy as np

from pdgx.sequence.model import Sequence
from pdgx.sequence.moments import moment_at


def nominal_kspace(sequence: Sequence) -> np.ndarray:
    """(samples, 3) in cycles/m: zero at the centre of each excitation, negated at that of each refocusing pulse."""
    pulses, times = sequence.pulses, sequence.readouts.sample_times()
    centres = pulses.centre if len(pulses) else np.zeros(0)
    origins = np.zeros((len(pulses) + 1, 3))
    for index, moment in enumerate(moment_at(sequence, centres)):
        use = pulses.use[index]
        origins[index + 1] = moment if use in "eu" else 2 * moment - origins[index] if use == "r" else origins[index]
    return moment_at(sequence, times) - origins[np.searchsorted(centres, times)]
