"""Cutting the steps into batches, so that a replay and a readout need the same memory however long the sequence is."""

import copy
import functools
import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdgx.arrays import Array
from pdgx.graph.model import Emissions, Graph, Playback, Steps
from pdgx.indexing import classes, starts_of
from pdgx.rf.operator import RfOperator
from pdgx.signal.rows import Losses, Periods, Rows, arrange_rows
from pdgx.signal.terms import TAU, TIME, Terms, Waves, find_terms
from pdgx.signal.views import Views
from pdgx.timeline.windows import PathSamples
from pdgx.voxels.nodes import Nodes
from pdgx.voxels.sampling import GOLDEN

_MOST_TERMS, _MOST_SLOTS, _MOST_EDGES = 2**15, 2**21, 2**20
"""Of a batch. A slot is one sample of one distinct k. The edges keep a call of the replay short."""
_MOST_AMPLITUDES = 2**21
"""Terms times the `voxels` whose amplitudes are all held at once."""
_MOST_STEPS, MOST_SOLVED = 2048, 144
"""Steps of a batch; the latter where each batch has its own table of coefficients, which 128 lines and their
preparation still share."""
_KEPT_BYTES, _TERM_BYTES, _SLOT_BYTES, _OWN_PATH_BYTES = 2**25, 300, 4, 50
"""Batches are kept for the next pass if together they take no more than this, by these sizes. A slot takes more
where the paths are made for each batch."""


@dataclass(eq=False)
class Batch:
    """Some consecutive steps, and all that is read in them."""

    graph: Graph
    views: Views
    layer: np.ndarray
    steps: Steps
    terms: Terms
    waves: Waves
    windows: slice
    samples: slice
    _made: dict[Any, Any] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.Lock)

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """(emissions · delays, 2); see `pdgx.signal.modes`."""
        terms, labels = self.terms, np.zeros((self.terms.emission.max(initial=-1) + 1, 2))
        labels[terms.emission] = np.column_stack(
            [self.graph.pool[terms.state], terms.table[:, TAU] - terms.table[:, TIME]]
        )
        return labels

    def only(self, emissions: np.ndarray) -> "Batch":
        """A batch that replays some of the emissions, and reads nothing."""
        used, wave = np.unique(self.waves.wave[emissions], return_inverse=True)
        waves = Waves(self.waves.step[emissions], self.waves.state[emissions], wave, self.waves.cycles[used])
        none = Terms(*(each[:0].copy() for each in vars(self.terms).values()))
        return Batch(self.graph, self.views, self.layer, self.steps, none, waves, self.windows, self.samples)

    def thinned(self, share: float) -> "Batch":
        """A batch that reads about a `share` of the windows, evenly spread."""
        kept = self.views.window[self.terms.view] * GOLDEN % 1 < share
        terms = Terms(*(each[kept] for each in vars(self.terms).values()))
        return Batch(self.graph, self.views, self.layer, self.steps, terms, self.waves, self.windows, self.samples)

    def with_steps(self, steps: Steps) -> "Batch":
        """The same with other phases."""
        return Batch(self.graph, self.views, self.layer, steps, self.terms, self.waves, self.windows, self.samples)

    def playbacks(self, operator: RfOperator, mixture: Array, nodes: Nodes, parts: list[slice]) -> list[Playback]:
        """What the replay needs for each of some `parts` of the nodes, with the steps' `mixture` of solves."""
        with self._lock:
            key = (operator, nodes, parts, type(mixture))
            if self._made.get("nodes") != key:
                waves, weights = self.waves, nodes.weights(self.waves.cycles)
                slot = waves.state - self.graph.state_start[self.layer[waves.step]]
                played = self.steps.variant + 1
                pulses = operator.row_count[played], operator.solves[1][played], mixture
                emissions = [Emissions(waves.step, slot, waves.wave, weights[:, part]) for part in parts]
                self._made["nodes"], self._made["playbacks"] = (
                    key,
                    [
                        Playback(self.graph, self.layer, self.steps, *pulses, each, nodes.offsets[part])
                        for each, part in zip(emissions, parts, strict=True)
                    ],
                )
            return list(self._made["playbacks"])

    def rows(self, losses: Losses, accuracy: np.ndarray, periods: Periods | None) -> Rows:
        """See `arrange_rows`."""
        with self._lock:
            if periods not in self._made:
                self._made[periods] = arrange_rows(self.terms, self.views, self.samples, losses, accuracy, periods)
            return self._made[periods]


class Batches(Sequence[Batch]):
    """The batches up to the last step that is `read`; by default all are. Each is made when it is asked for."""

    def __init__(
        self,
        graph: Graph,
        steps: Steps,
        views: Views,
        operator: RfOperator,
        delays: np.ndarray,
        elements: int,
        read: np.ndarray | None = None,
        voxels: int = 1,
    ) -> None:
        self.graph, self._steps, self._views, self._delays, self._elements = graph, steps, views, delays, elements
        (emitters, emitter_start), layer, windows = graph.emitters, graph.schedule, views.windows
        owner = np.searchsorted(graph.state_start, emitters, side="right") - 1
        places = owner[classes(owner, *np.rint(graph.coordinate[emitters, :3]).T)[0]]
        lengths = windows.path_length[windows.path[views.window]]
        terms = np.diff(emitter_start)[layer] * np.bincount(views.step, minlength=len(layer)) * len(delays)
        slots = np.bincount(places, minlength=graph.layers)[layer] * np.bincount(views.step, lengths, len(layer))
        self._read = np.ones(len(layer), bool) if read is None else read
        terms, slots = terms * self._read, slots * self._read
        self.terms_per_row = max(float(terms.sum() * windows.samples / max(slots.sum() * len(windows), 1)), 1.0)
        self.step_terms, self.samples = terms, windows.samples
        self.terms, self.slots = int(terms.sum()), float(slots.sum())
        most = min(_MOST_TERMS, max(_MOST_AMPLITUDES // voxels, _MOST_TERMS // 8, 1))
        self.most_terms = min(self.terms, most + int(terms.max()))
        load = [terms / most, slots / _MOST_SLOTS, graph.layer_edges[layer] / _MOST_EDGES]
        load = np.maximum(np.max(load, axis=0), 1 / (_MOST_STEPS if operator.keeps_table else MOST_SOLVED))
        load = load[: np.flatnonzero(terms).max(initial=-1) + 1]
        number = np.floor(starts_of(np.ceil(load * 2**20).astype(np.int64))[:-1] / 2**20)
        self.bounds = list(itertools.pairwise([*np.flatnonzero(np.diff(number, prepend=-1)).tolist(), len(load)]))
        slot_bytes = _SLOT_BYTES + _OWN_PATH_BYTES * isinstance(windows.paths, PathSamples)
        self._keeps = len(self) == 1 or self.terms * _TERM_BYTES + self.slots * slot_bytes <= _KEPT_BYTES
        self._kept: dict[int, Batch] = {}

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, index: Any) -> Any:
        batch = self._kept.get(index) or self._make(*self.bounds[index])
        return self._kept.setdefault(index, batch) if self._keeps else batch

    def seen_otherwise(self, graph: Graph, views: Views) -> "Batches":
        """The same batches and emissions, with slightly other coordinates or windows. None of them is kept."""
        other = copy.copy(self)
        other.graph, other._views, other._keeps, other._kept = graph, views, False, {}
        return other

    def _make(self, first: int, last: int) -> Batch:
        windows = self._views.windows
        low, high = np.searchsorted(windows.step, [first, last]).tolist()
        samples = slice(*(int(windows.first[each]) if each < len(windows) else windows.samples for each in (low, high)))
        terms, waves = find_terms(
            self.graph, self._views, first, last, self._delays, self._elements, self._read[first:last]
        )
        layer, steps = self.graph.schedule[first:last], self._steps[first:last]
        return Batch(self.graph, self._views, layer, steps, terms, waves, slice(low, high), samples)
