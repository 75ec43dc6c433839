"""Blocks of events, written as Pulseq 1.5."""

import hashlib
import itertools
import os
from dataclasses import dataclass

import numpy as np

from pdgx.atomic import atomic_path
from pdgx.sequence.model import Sequence
from pdgx.sequence.pulseq.read import parse_pulseq
from pdgx.sequences._gradients import RASTER, Lobe, rotate, ticks
from pdgx.sequences._pulses import RF_RASTER, Pulse

ADC_RASTER = 100e-9
_STEP = round(RASTER * 1e6)


@dataclass(frozen=True)
class Adc:
    """A readout. Times are s, the frequency Hz and the phase radians."""

    count: int
    dwell: float
    delay: float = 0.0
    frequency: float = 0.0
    phase: float = 0.0

    @property
    def duration(self) -> float:
        return self.count * self.dwell


class _Table(dict[str, int]):
    """Distinct rows, numbered from one."""

    def add(self, *columns: float | str) -> int:
        row = " ".join(column if isinstance(column, str) else f"{column + 0:.12g}" for column in columns)
        return self.setdefault(row, len(self) + 1)

    def lines(self) -> list[str]:
        return [f"{number} {row}" for row, number in self.items()]


def _encode_shape(samples: np.ndarray) -> str:
    """Run lengths of the derivative where that is exact and shorter, else the samples."""
    rows = [f"{sample + 0:.12g}" for sample in samples.tolist()]
    if np.all(2 * samples == np.round(2 * samples)):
        packed = []
        for step, run in itertools.groupby(np.diff(samples, prepend=0).tolist()):
            length = len(list(run))
            packed += [f"{step + 0:.12g}"] if length == 1 else [f"{step + 0:.12g}"] * 2 + [str(length - 2)]
        rows = min(rows, packed, key=len)
    return "\n".join([f"num_samples {len(samples)}", *rows])


class Builder:
    """Collects blocks. Column a of `rotation` is the physical direction of logical axis a."""

    def __init__(self, name: str = "", rotation: np.ndarray | None = None) -> None:
        self.name = name
        self.rotation = np.eye(3) if rotation is None else np.asarray(rotation, float)
        self.definitions: dict[str, float | tuple[float, ...]] = {}
        self._elapsed = 0
        self._blocks: list[str] = []
        self._labels: dict[str, int] = {}
        self._envelopes: dict[tuple[bytes, float], tuple[float, int, int, int]] = {}
        self._pulses, self._gradients, self._adcs, self._shapes = _Table(), _Table(), _Table(), _Table()
        self._extensions = _Table()
        self._specifications = {"LABELSET": _Table(), "RF_SHIMS": _Table()}

    @property
    def time(self) -> float:
        """The end of the last block in s."""
        return self._elapsed * RASTER

    def block(self, *events: Lobe | Pulse | Adc, duration: float = 0.0, **labels: int) -> None:
        """Play events together, for at least `duration`. Gradients on one axis add up."""
        pulse = adc = extension = 0
        gradients = [0, 0, 0]
        lobes = [event for event in events if isinstance(event, Lobe)]
        for lobe in rotate(lobes, self.rotation) if lobes else ():
            gradients[lobe.axis] = self._add_gradient(lobe)
        for event in events:
            duration = max(duration, event.duration + getattr(event, "delay", 0.0))
            if isinstance(event, Pulse):
                pulse = self._add_pulse(event)
                if event.shim:
                    polar = [part for weight in event.shim for part in (abs(weight), float(np.angle(weight)))]
                    extension = self._add_extension("RF_SHIMS", extension, len(event.shim), *polar)
            elif isinstance(event, Adc):
                timing = round(event.dwell * 1e9), round(event.delay * 1e6)
                adc = self._adcs.add(event.count, *timing, 0, 0, event.frequency, event.phase, 0)
        for label, value in labels.items():
            if self._labels.get(label) != value:
                self._labels[label] = value
                extension = self._add_extension("LABELSET", extension, int(value), label)
        row = (len(self._blocks) + 1, ticks(duration), pulse, *gradients, adc, extension)
        self._blocks.append(" ".join(map(str, row)))
        self._elapsed += ticks(duration)

    def delay(self, duration: float) -> None:
        """Wait, to the nearest raster step."""
        steps = round(duration / RASTER)
        if steps < 0:
            raise ValueError(f"cannot wait for {duration} s")
        if steps:
            self.block(duration=steps * RASTER)

    def wait_until(self, time: float) -> None:
        """Wait for a time counted from the start of the sequence."""
        self.delay(time - self.time)

    def text(self) -> str:
        """The Pulseq file."""
        definitions = {
            "AdcRasterTime": ADC_RASTER,
            "BlockDurationRaster": RASTER,
            "GradientRasterTime": RASTER,
            "RadiofrequencyRasterTime": RF_RASTER,
            "TotalDuration": self.time,
            **self.definitions,
        }
        gradients = self._gradients.lines()
        sections = {
            "[VERSION]": ["major 1", "minor 5", "revision 0"],
            "[DEFINITIONS]": [f"Name {self.name}"] * bool(self.name)
            + [" ".join([key, *(f"{x:.12g}" for x in np.atleast_1d(value))]) for key, value in definitions.items()],
            "[BLOCKS]": self._blocks,
            "[RF]": self._pulses.lines(),
            "[GRADIENTS]": [line for line in gradients if line.count(" ") == 6],
            "[TRAP]": [line for line in gradients if line.count(" ") == 5],
            "[ADC]": self._adcs.lines(),
            "[EXTENSIONS]": self._extensions.lines(),
            **{
                f"extension {kind} {number}": table.lines()
                for number, (kind, table) in enumerate(self._specifications.items(), 1)
            },
            "[SHAPES]": [f"\nshape_id {number}\n{shape}" for shape, number in self._shapes.items()],
        }
        body = "# Pulseq sequence file\n# Created by pdgx\n"
        body += "".join("\n".join(["", title, *lines, ""]) for title, lines in sections.items() if lines)
        digest = hashlib.md5(body.encode(), usedforsecurity=False).hexdigest()
        return f"{body}\n[SIGNATURE]\nType md5\nHash {digest}\n"

    def sequence(self, path: str | os.PathLike[str] | None = None) -> Sequence:
        """The blocks as the Pulseq reader sees them; given a path, the file is written too."""
        text = self.text()
        sequence = parse_pulseq(text, self.name or "sequence", None, {})
        if path is not None:
            with atomic_path(path) as temporary:
                temporary.write_bytes(text.encode())
        return sequence

    def _add_shape(self, samples: np.ndarray) -> int:
        return self._shapes.add(_encode_shape(np.asarray(samples, float)))

    def _add_extension(self, kind: str, following: int, *columns: float | str) -> int:
        number = list(self._specifications).index(kind) + 1
        return self._extensions.add(number, self._specifications[kind].add(*columns), following)

    def _add_gradient(self, lobe: Lobe) -> int:
        corners, values = lobe.corners, lobe.values
        if len(values) in (3, 4) and values[1] == values[-2]:
            timing = corners[1] - corners[0], corners[-2] - corners[1], corners[-1] - corners[-2], corners[0]
            return self._gradients.add(values[1], *(steps * _STEP for steps in timing))
        peak = max(map(abs, values)) or 1.0
        shapes = self._add_shape(np.divide(values, peak)), self._add_shape(np.subtract(corners, corners[0]))
        return self._gradients.add(peak, values[0], values[-1], *shapes, corners[0] * _STEP)

    def _add_pulse(self, pulse: Pulse) -> int:
        key = pulse.samples.tobytes(), pulse.duration
        if key not in self._envelopes:
            samples, times = pulse.samples, 0
            if len(samples) == 1:
                samples, times = samples.repeat(2), self._add_shape(np.array([0, round(pulse.duration / RF_RASTER)]))
            peak = float(np.abs(samples).max())
            magnitude = self._add_shape(np.round(np.abs(samples) / (peak or 1.0), 10))
            phase = self._add_shape(np.round(np.angle(samples) / (2 * np.pi), 10) % 1)
            self._envelopes[key] = peak, magnitude, phase, times
        timing = pulse.centre * 1e6, round(pulse.delay * 1e6)
        offsets = pulse.frequency_ppm, pulse.phase_ppm, pulse.frequency, pulse.phase
        return self._pulses.add(*self._envelopes[key], *timing, *offsets, pulse.use)
