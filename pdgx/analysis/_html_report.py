"""The sections of `pdgx report`."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdgx import analysis, plots
from pdgx.analysis._inputs import NOT_FOR_ANALYSIS
from pdgx.analysis._page import Section
from pdgx.analysis._pulses import distinct_pulses
from pdgx.errors import PdgxError, PdgxWarning
from pdgx.output.result import Result
from pdgx.phantom.model import Phantom
from pdgx.plots._canvas import spread
from pdgx.sequence.model import Sequence

_MOST_PULSES = 4
_TAP_LIMITS = {"max_states": 300, "tap_energy": 1e-6}
"""The paper's. They keep the slice orders quick, whatever model the report is for."""


@dataclass(frozen=True, eq=False)
class Study:
    """A simulation, with what went into it."""

    sequence: Sequence
    phantom: Phantom
    keywords: dict[str, Any]
    result: Result

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that an analysis takes."""
        return {name: value for name, value in self.keywords.items() if name not in NOT_FOR_ANALYSIS}

    @property
    def tap_options(self) -> dict[str, Any]:
        """The same for the `taps` model."""
        own = self.options
        return own if own.get("rf_model") == "taps" else _TAP_LIMITS | own | {"rf_model": "taps"}

    def middle_of(self, readouts: np.ndarray) -> np.ndarray:
        """The times of the middle samples of some readouts."""
        if not len(readouts):
            raise PdgxError("the sequence has no ADC samples.")
        scan = self.result._acquisition
        return scan.times[(scan.first + scan.count // 2)[readouts]]


def make_section(title: str, study: Study) -> Section:
    """One of `SECTIONS`. Its warnings, and the reason for whatever it cannot show, become notes in it."""
    section = Section(title)
    with warnings.catch_warnings(record=True) as caught, _noting_refusal(section):
        warnings.simplefilter("always", PdgxWarning)
        SECTIONS[title](section, study)
    for warning in caught:
        if issubclass(warning.category, PdgxWarning):
            section.note(f"Warning: {warning.message}")
    return section


@contextmanager
def _noting_refusal(section: Section) -> Iterator[None]:
    try:
        yield
    except PdgxError as error:
        section.note(f"Not shown: {error}")


def _images(section: Section, study: Study) -> None:
    section.figure(plots.images(study.result), "Magnitude, with the first image axis to the right and the second up.")


def _diagram(section: Section, study: Study) -> None:
    sequence, result = study.sequence, study.result
    pulses, readouts = sequence.pulses, sequence.readouts
    if len(readouts) > 1 and len(pulses):
        scan = result._acquisition
        strongest = np.searchsorted(scan.first, np.abs(np.asarray(result.signal)).max(axis=1).argmax(), "right") - 1
        shot = max(int(scan.shot[strongest]), 0)
        last = np.flatnonzero(scan.shot == scan.shot[strongest])[-1]
        start, stop = pulses.begin[shot], scan.times[scan.first[last] + scan.count[last] - 1]
        if stop > start:
            start, stop = start - 0.1 * (stop - start), stop + 0.5 * (stop - start)
            section.figure(
                plots.sequence_diagram(sequence, result, start=start, stop=stop), "The shot with the strongest sample."
            )
    section.figure(plots.sequence_diagram(sequence, result), "The whole sequence. Grey bands are readouts.")


def _trajectory(section: Section, study: Study) -> None:
    section.figure(plots.trajectory(study.result), "The nominal path of each readout.")


def _phantom(section: Section, study: Study) -> None:
    section.figure(plots.phantom_maps(study.phantom), "The layer of voxels nearest to the origin.")


def _pulses(section: Section, study: Study) -> None:
    sequence, field = study.sequence, study.result.report.options.field_strength
    if not len(sequence.pulses):
        raise PdgxError("the sequence has no RF pulse.")
    pulses = distinct_pulses(sequence, field).tolist()
    for pulse in pulses[:_MOST_PULSES]:
        name = f"Pulse {pulse}, at {1e3 * sequence.pulses.centre[pulse]:.5g} ms"
        with _noting_refusal(section):
            response = analysis.pulse_response(sequence, pulse, field_strength=field)
            section.figure(response.plot(), f"{name}: its effect at the nominal B1, without relaxation.")
            taps = analysis.tap_spectrum(sequence, study.phantom, pulse, **study.tap_options)
            if taps.period is not None:
                section.figure(taps.plot(), f"{name}: how it couples slice orders.")
    if len(pulses) > _MOST_PULSES:
        section.note(f"Only the first {_MOST_PULSES} of {len(pulses)} distinct pulses are shown.")


def _profile(section: Section, study: Study) -> None:
    scan, phantom = study.result._acquisition, study.phantom
    if not len(selected := np.flatnonzero(scan.slice_thickness > 0)):
        raise PdgxError("no readout follows a pulse that selects a slice.")
    first = selected[0]
    normal, centre, thickness = scan.slice_normal[first], scan.slice_position[first], scan.slice_thickness[first]
    same = (np.abs(scan.slice_position - centre) < thickness / 2) & (scan.slice_normal @ normal > 0.999)
    distance = np.abs(phantom.positions @ normal - centre) + (phantom.pd == 0)
    near = np.flatnonzero(distance <= distance.min() + thickness / 2)
    voxel = phantom[near[np.argsort(phantom.t1[near])[len(near) // 2]]]
    pixel = 0.5 / max(np.linalg.norm(np.cross(scan.kspace, normal), axis=1).max(), 100.0)
    voxel = voxel.replace(
        positions=voxel.positions + (centre - voxel.positions @ normal) * normal,
        voxel_shape="sinc",
        voxel_size=(pixel, pixel, min(2 * thickness, 0.4)),
        orientation=np.column_stack([*np.linalg.svd(normal[None])[2][1:], normal]),
    )
    readouts = np.flatnonzero(same)
    times = study.middle_of(readouts[np.unique(np.rint(np.array([0, 0.15, 0.4, 1]) * (len(readouts) - 1)).astype(int))])
    options: dict[str, Any] = study.options | {"slice_samples": None}
    profile = analysis.slice_profile(study.sequence, voxel, times, averaged=True, **options)
    tissue = f"T1 {voxel.t1[0]:.3g} s, T2 {voxel.t2[0]:.3g} s"
    section.figure(
        profile.plot(), f"A pixel of typical tissue ({tissue}) in the first slice, in the middle of readouts."
    )


def _magnetisation(section: Section, study: Study) -> None:
    times = study.middle_of(spread(len(study.result._acquisition.count), 4))
    state = analysis.magnetisation(study.sequence, study.phantom, times, **study.options)
    section.figure(state.plot(), "The mean of each voxel in the middle of readouts, as a share of its density.")


def _graph(section: Section, study: Study) -> None:
    graph = analysis.state_graph(study.sequence, study.phantom, **study.options)
    size = f"{len(graph.pulse):,} states and {len(graph.edges):,} edges"
    section.figure(graph.plot(), f"The start of the graph for the voxels nearest to the slices. In all it has {size}.")


def _orders(section: Section, study: Study) -> None:
    options = study.tap_options
    limits = ", ".join(f"{name}={options[name]:g}" for name in _TAP_LIMITS if name in options) or "its defaults"
    orders = analysis.order_map(study.sequence, study.phantom, **options)
    section.figure(orders.plot(), f"What each order gives in all, and before the next pulse: taps with {limits}.")
    split = analysis.split_by_order(study.sequence, study.phantom, **options)
    section.figure(split.plot(), "The signal of that model by the order that emits it.")


def _pathways(section: Section, study: Study) -> None:
    split = analysis.split_by_pathway(study.sequence, study.phantom, **study.options)
    section.figure(split.plot(), "Never refocused by a pulse; refocused; or stored along z on the way.")


def _species(section: Section, study: Study) -> None:
    split = analysis.split_by_species(study.sequence, study.phantom, **study.options)
    section.figure(split.plot(), "The signal by chemical shift. Percentages are norms over that of the whole.")


BRIEF: dict[str, Callable[[Section, Study], None]] = {
    "Images": _images,
    "Sequence": _diagram,
    "Trajectory": _trajectory,
    "Phantom": _phantom,
    "Pulses": _pulses,
    "Slice profile": _profile,
    "Graph": _graph,
}
SECTIONS = BRIEF | {
    "Magnetisation": _magnetisation,
    "Slice orders": _orders,
    "Echo pathways": _pathways,
    "Species": _species,
}
"""Those that are not in `BRIEF` replay every voxel again."""
