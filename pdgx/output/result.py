"""What a simulation returns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdgx.arrays import Array
from pdgx.report import Report
from pdgx.sequence.model import Sequence
from pdgx.sequence.trajectory import nominal_kspace


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A simulated signal with all that is needed to make images and files of it."""

    signal: Array
    """(samples, coils) complex, every ADC sample in time order, in the back end's array type."""
    report: Report
    _source: Sequence

    @cached_property
    def kspace(self) -> np.ndarray:
        """(samples, 3) nominal trajectory on the physical axes, in cycles/m."""
        return nominal_kspace(self._source)

    @cached_property
    def times(self) -> np.ndarray:
        """(samples,) in s from the start of the sequence."""
        return self._source.readouts.sample_times()

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """The counters and flags that the sequence sets, under Pulseq's names; each is (samples,) integer."""
        readouts = self._source.readouts
        return {name: np.repeat(values, readouts.count) for name, values in readouts.labels.items()}


def make_result(signal: Array, sequence: Sequence, report: Report) -> Result:
    """Wrap a (samples, coils) signal. Nothing is copied, and the trajectory is worked out on first use."""
    return Result(signal, report, sequence)
