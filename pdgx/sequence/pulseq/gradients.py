"""The [GRADIENTS] and [TRAP] sections, and their place on the time line."""

import numpy as np

from pdgx.sequence.corners import both_sides, ragged_indices, simplify
from pdgx.sequence.limits import MAX_CORNERS, check_limit
from pdgx.sequence.model import Gradient
from pdgx.sequence.pulseq.edges import centred_corners, oversampled_corners
from pdgx.sequence.pulseq.header import Header
from pdgx.sequence.pulseq.sections import Section, read_table
from pdgx.sequence.pulseq.shapes import Shapes

_OLD = "id amplitude shape_id delay"
_COLUMNS = {
    2: _OLD,
    3: _OLD,
    4: "id amplitude shape_id time_id delay",
    5: "id amplitude first last shape_id time_id delay",
}


class GradientEvents:
    """Trapezoids, then shaped gradients, each as corners in ns from the start of its block."""

    def __init__(self, traps: Section, shaped: Section, header: Header, shapes: Shapes) -> None:
        self._header, self._shapes = header, shapes
        trap = read_table(traps, "id amplitude rise flat fall delay")
        self._table = table = read_table(shaped, _COLUMNS[header.minor])
        trap.require_unique_ids()
        trap.require_times("rise", "flat", "fall", "delay")
        table.require_unique_ids()
        table.require_times("delay")
        table.require(~np.isin(table["id"], trap["id"]), "id", "different from every ID in [TRAP]")
        self.ids = np.concatenate([trap["id"], table["id"]])
        self._traps = len(trap)

        steps = np.column_stack([trap[name] for name in ("delay", "rise", "flat", "fall")])
        times = np.cumsum(np.round(steps * 1e3, 3), axis=1)
        self._times, self._values = [times.ravel()], [np.outer(trap["amplitude"], [0, 1, 1, 0]).ravel()]
        self._counts = [4] * len(trap)
        self._final = [0.0] * len(trap)
        self._continues = [False] * len(trap)
        shapes.reserve(table["shape_id"])
        for row in range(len(table)):
            self._add(row, table["first"][row])
        self.end = np.concatenate([times[:, -1], [corners[-1] for corners in self._times[1:]]])

    def _add(self, row: int, first: float) -> None:
        table, raster = self._table, self._header.gradient_raster
        samples = self._shapes.get(table, row, "shape_id")
        samples = samples * table["amplitude"][row]
        old, time_id, last = self._header.minor < 5, table["time_id"][row], table["last"][row]
        centred = time_id == 0
        if time_id == -1 and not old:
            if len(samples) % 2 == 0:
                table.section.refuse(row, f"an oversampled gradient needs an odd number of samples, not {len(samples)}")
            times, values = oversampled_corners(samples, first, last)
            times = times * raster
        elif not centred:
            times, values, last = self._shapes.times(table, row, len(samples), raster), samples, samples[-1]
            centred = np.array_equal(times, (np.arange(len(samples)) + 0.5) * raster)
            last = table["last"][row] if centred else last
        if centred:
            times, values, last = centred_corners(samples, first, None if old else last)
            times = times * raster
        self._times.append(np.concatenate([times[:1], times, times[-1:]]) + round(table["delay"][row] * 1e3, 3))
        self._values.append(np.concatenate([[0.0], values, [0.0]]))
        self._counts.append(len(times) + 2)
        self._final.append(float(last))
        self._continues.append(bool(old and centred and table["delay"][row] == 0))

    def _continued(self, events: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """Before 1.5 a shape starts where the previous block's gradient ended; such a start gets its own corners."""
        waiting = np.flatnonzero(np.append(self._continues, False)[events[1:]] & (events[:-1] >= self._traps)) + 1
        waiting = waiting[self.end[events[waiting - 1]] >= durations[waiting - 1] - self._header.gradient_raster / 2]
        events, made = events.copy(), dict[tuple[int, float], int]()
        for block in waiting.tolist():
            event, first = int(events[block]), self._final[events[block - 1]]
            if first:
                key = event, float(f"{first:.7g}")
                if key not in made:
                    made[key] = len(self._counts)
                    self._shapes.reserve(self._table["shape_id"][[event - self._traps]])
                    self._add(event - self._traps, first)
                events[block] = made[key]
        return events

    def place(self, played: list[np.ndarray], bounds: np.ndarray) -> list[Gradient]:
        """Each axis in ns, from each block's event on it (or -1) and the (blocks + 1,) times between blocks."""
        if any(self._continues):
            played = [self._continued(events, np.diff(bounds)) for events in played]
        corners = max(np.append(self._counts, 0)[events].sum() for events in played)
        check_limit(corners, MAX_CORNERS, self._table.section.file, "gradient corners on one axis")
        return [self._axis(events, bounds) for events in played]

    def _axis(self, events: np.ndarray, bounds: np.ndarray) -> Gradient:
        blocks = np.flatnonzero(events >= 0)
        sizes = np.array(self._counts, np.int64)
        counts = sizes[events[blocks]]
        index = ragged_indices((np.cumsum(sizes) - sizes)[events[blocks]], counts)
        times = np.concatenate(self._times)[index]
        times += np.repeat(bounds[blocks], counts)
        np.minimum(times, np.repeat(bounds[blocks + 1], counts), out=times)
        return simplify(times, np.concatenate(self._values)[index])


def rotate(axes: list[Gradient], bounds: np.ndarray, rotation: np.ndarray, matrices: np.ndarray) -> list[Gradient]:
    """Turn each block's gradients by `matrices[rotation[block]]`, or not at all where that index is -1."""
    turns = np.flatnonzero(np.diff(rotation)) + 1
    times = np.unique(np.concatenate([bounds[turns], *(axis.times for axis in axes)]))
    blocks = np.column_stack([np.searchsorted(bounds, times, "left"), np.searchsorted(bounds, times, "right")]) - 1
    chosen = rotation[np.clip(blocks, 0, len(rotation) - 1)]
    matrices = np.concatenate([matrices, np.eye(3)[None]])
    sides = [both_sides(axis, times) for axis in axes]
    return [
        simplify(
            np.repeat(times, 2), np.ravel(sum(matrices[chosen, row, column] * sides[column] for column in range(3)))
        )
        for row in range(3)
    ]
