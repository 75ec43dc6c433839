"""From the text of a raw list to a `Sequence`."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from pdgx.errors import warn
from pdgx.sequence.corners import add, simplify
from pdgx.sequence.gammastar.container import read_blocks
from pdgx.sequence.gammastar.pulses import read_pulses
from pdgx.sequence.gammastar.readouts import read_readouts
from pdgx.sequence.gammastar.schema import GAMMA, Block, Numbers
from pdgx.sequence.limits import MAX_DURATION, Budget, check_limit
from pdgx.sequence.model import Gradient, Sequence
from pdgx.sequence.options import ReadOptions

_MAX_OVERLAP = 64
_NUMBERS: TypeAdapter[list[float]] = TypeAdapter(Numbers)
_FROM_HEADER = {
    "ReadDirection": "read_dir",
    "PhaseDirection": "phase_dir",
    "SliceDirection": "slice_dir",
    "Position": "position",
    "EncodingLimits1": "flex_encoding_encodingLimits_kspace_encoding_step_1",
    "EncodingLimits2": "flex_encoding_encodingLimits_kspace_encoding_step_2",
}


def _gradient(blocks: list[Block], axis: str, file: str) -> Gradient:
    """One axis. A waveform may outlast its block, so those that overlap go on separate layers, which add."""
    pieces = []
    for block in blocks:
        if any(values := getattr(block, f"grad{axis}_v")):
            origin = block.tstart + getattr(block, f"grad{axis}_tstart")
            pieces.append(([origin + time for time in getattr(block, f"grad{axis}_t")], values))
    layers: list[tuple[list[float], list[float]]] = []
    for times, values in sorted(pieces, key=lambda piece: piece[0][0]):
        layer = next((layer for layer in layers if layer[0][-1] <= times[0]), None)
        if layer is None:
            layers.append(layer := ([], []))
            check_limit(len(layers), _MAX_OVERLAP, file, f"{axis} gradients at one time")
        layer[0].extend([times[0], *times, times[-1]])
        layer[1].extend([0.0, *values, 0.0])
    total = add([simplify(np.array(times), np.array(values)) for times, values in layers])
    return Gradient(total.times / 1e6, total.values * (1e-3 * GAMMA))


def _triple(root: Any, key: str, file: str) -> list[float] | None:
    """A size along read, phase and slice from the `root` of a `sequenceData` object."""
    if not isinstance(root, dict) or (value := root.get(key)) is None:
        return None
    if isinstance(value, dict) and "read" in value:
        value = [value.get(name) for name in ("read", "phase", "slice")]
    try:
        sizes = _NUMBERS.validate_python(value)
    except ValidationError:
        sizes = []
    if len(sizes) != 3 or min(sizes) <= 0:
        warn(f"{file}: root.{key} is not three sizes above 0 and is ignored; give read, phase and slice.")
        return None
    if key == "fov" and max(sizes) > 5:
        warn(f"{file}: a root.fov of {max(sizes):g} is taken as millimetres; gammaSTAR wants metres.")
        return [size / 1000 for size in sizes]
    return sizes


def _geometry(blocks: list[Block], root: Any, file: str) -> dict[str, list[float]]:
    header = next((block.adc_header for block in blocks if block.adc_header), None)
    found = {name: getattr(header, field, None) for name, field in _FROM_HEADER.items()}
    for name, key in (("ReadPhaseSliceFOV", "fov"), ("ReconMatrix", "mat_size"), ("AcquisitionMatrix", "acq_size")):
        found[name] = _triple(root, key, file)
    return {name: values for name, values in found.items() if values and len(values) == 3}


def _physical_fov(geometry: dict[str, list[float]]) -> tuple[float, float, float] | None:
    """The field of view with read, phase and slice each on its nearest physical axis."""
    if (sizes := geometry.get("ReadPhaseSliceFOV")) is None:
        return None
    directions = [geometry.get(f"{name}Direction", [0, 0, 0]) for name in ("Read", "Phase", "Slice")]
    axes = np.argmax(np.abs(directions), axis=1).tolist()
    x, y, z = (sizes[axes.index(axis)] for axis in range(3)) if len(set(axes)) == 3 else sizes
    return x, y, z


def parse_gammastar(text: str, file: str, options: ReadOptions) -> Sequence:
    """Read a raw list in any of its containers. `file` names it in messages."""
    blocks, document = read_blocks(text, file)
    x, y, z = (_gradient(blocks, axis, file) for axis in "xyz")
    pulses = read_pulses(blocks, file, options, Budget(len(text)))
    readouts = read_readouts(blocks, file, options)
    ends = [x.times[-1:], y.times[-1:], z.times[-1:], pulses.end, readouts.start + readouts.count * readouts.dwell]
    duration = max(
        float(np.concatenate(ends).max(initial=0)), max(each.tstart + each.duration for each in blocks) / 1e6
    )
    check_limit(duration, MAX_DURATION, file, "seconds of sequence")
    geometry, name = _geometry(blocks, document.get("root"), file), document.get("name")
    return Sequence(
        gradients=(x, y, z),
        pulses=pulses,
        readouts=readouts,
        duration=duration,
        name=name.encode("utf-8", "replace").decode() if isinstance(name, str) and name else Path(file).stem,
        fov=_physical_fov(geometry),
        definitions={key: " ".join(f"{value:.9g}" for value in values) for key, values in geometry.items()},
    )
