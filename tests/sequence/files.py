"""Small sequence files for the reader tests."""

import json
from pathlib import Path

import numpy as np

import pdgx

SMALL = Path(__file__).parents[1] / "data" / "small"
RASTERS = {
    "AdcRasterTime": 1e-7,
    "BlockDurationRaster": 1e-5,
    "GradientRasterTime": 1e-5,
    "RadiofrequencyRasterTime": 1e-6,
}
BLOCK_PULSE = {1: [1, 1], 2: [0, 0], 3: [0, 100]}


def pulseq(minor=5, definitions=None, shapes=None, **sections):
    """Pulseq text. Rows are separated by ';'; a shape is its samples, or (num_samples, stored numbers)."""
    text = f"# A test\n[VERSION]\nmajor 1\nminor {minor}\nrevision 0\n\n[DEFINITIONS]\n"
    text += "".join(
        f"{key} {value}\n" for key, value in ((RASTERS if minor >= 4 else {}) | (definitions or {})).items()
    )
    for title, rows in sections.items():
        text += f"\n[{title.upper()}]\n" + "".join(row.strip() + "\n" for row in rows.split(";"))
    text += "\n[SHAPES]\n"
    for identifier, shape in (shapes or {}).items():
        count, stored = shape if isinstance(shape, tuple) else (len(shape), shape)
        text += f"\nshape_id {identifier}\nnum_samples {count}\n" + "".join(f"{value:.12g}\n" for value in stored)
    return text


def every_feature():
    """A Pulseq 1.5 file with every section and extension."""
    return pulseq(
        definitions={"FOV": "0.2 0.2 0.005", "Name": "all"},
        blocks="1 20 1 0 0 1 0 1; 2 20 0 2 3 0 1 3; 3 50 0 0 0 0 0 5; 4 20 2 4 1 0 0 0; 5 20 0 0 5 0 2 6",
        rf="1 2500 1 2 3 50 20 0 0 100 0.5 e; 2 900 4 5 0 5 0 -3 0.1 0 0 r",
        gradients="3 2000 0 0 6 0 10; 4 3000 0 0 7 -1 0; 5 1000 1000 1000 1 8 0",
        trap="1 1e4 20 100 20 0; 2 -2e4 30 0 30 10",
        adc="1 4 10000 20 0 0 10 0.2 6; 2 8 20000 0 1 0 0 0 0",
        extensions="1 5 1 2; 2 1 1 0; 3 2 1 4; 4 4 1 0; 5 6 1 0; 6 3 1 0;"
        "extension TRIGGERS 1; 1 1 1 0 100; extension LABELSET 2; 1 3 LIN; extension LABELINC 3; 1 1 LIN;"
        "extension ROTATIONS 4; 1 0.9 0.1 0.2 0.3; extension RF_SHIMS 5; 1 1 0.9 0.3;"
        "extension DELAYS 6; 1 0 -100 2 TE",
        shapes=BLOCK_PULSE
        | {4: (10, [0.1, 0.1, 8]), 5: (10, [0, 0, 8]), 6: [0.5, 1, 1, 0.5], 7: [0.5, 1, 0.5], 8: [0, 20]},
    )


def old_file():
    """A Pulseq 1.3 file with delays, compressed shapes and a gradient that goes on in the next block."""
    return pulseq(
        3,
        blocks="1 0 1 0 0 0 0 0; 2 1 0 1 0 0 0 0; 3 0 0 2 3 0 1 0",
        rf="1 2500 1 2 10 0 0",
        gradients="1 1000 3 0; 2 1000 4 0",
        trap="3 500 10 10 10 0",
        adc="1 4 10000 0 0 0",
        delays="1 40",
        shapes={
            1: (130, [1, 0, 0, 97, -1, 0, 0, 27]),
            2: (130, [0, 0, 128]),
            3: (4, [0.125, 0.25, 0.25, 1]),
            4: (4, [1, 0, 0, 1]),
        },
    )


def raw_blocks():
    """A gammaSTAR list with true arrays: a pulse under a gradient, and two readouts."""
    header = {"number_of_samples": 8, "sample_time_us": 12.5, "center_sample": 4, "read_dir": [0, 1, 0]}
    header |= {"phase_dir": [1, 0, 0], "slice_dir": [0, 0, -1], "position": [0, 0, 0.01]}
    pulse = {"rf_id": 1, "rf_tstart": 20, "rf_dur": 200, "rf_v": [{"am": [10, 20, 20, 10], "fm": []}], "rf_t": []}
    pulse |= {"rf_phs": 0.25, "rf_frq": 0, "rf_asym": 0.5, "rf_type": "Excitation", "has_adc": False}
    readout = {
        "duration": 120,
        "rf_id": 0,
        "rf_v": None,
        "has_adc": True,
        "adc_tstart": 11,
        "adc_phs": 0.25,
        "adc_frq": 0,
    }
    flags = {"idx_kspace_encode_step_1": 3, "idx_slice": 1, "ACQ_IS_REVERSE": True, "ACQ_IS_PHASECORR_DATA": True}
    return [
        {"tstart": 0, "duration": 240, "gradz_tstart": 0, "gradz_t": [0, 20, 220, 240], "gradz_v": [0, 1, 1, 0]}
        | pulse,
        {"tstart": 1000, "grady_t": [0, 10, 110, 120], "grady_v": [0, 2.5, 2.5, 0], "adc_header": header} | readout,
        {"tstart": 2000, "adc_header": header | flags} | readout,
    ]


def as_lua(value):
    """Arrays as gammaSTAR writes them, objects with the keys "1", "2", ..., here in text order."""
    if isinstance(value, list):
        return dict(sorted((str(index), as_lua(item)) for index, item in enumerate(value, 1)))
    return {key: as_lua(item) for key, item in value.items()} if isinstance(value, dict) else value


def raw_list(blocks=None):
    return json.dumps([as_lua(block) for block in blocks or raw_blocks()], indent=1)


def read(folder, content, name="test.seq", **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return pdgx.read_sequence(path, **options)


def rf_at(sequence, pulse, times, larmor_mhz=0.0):
    """The complex field of one pulse in Hz at absolute times, from the model's definition."""
    pulses = sequence.pulses
    shape, elapsed = pulses.shapes[pulses.shape[pulse]], np.asarray(times) - pulses.start[pulse]
    samples = np.concatenate([[0], shape.samples, [0]])[np.searchsorted(shape.edges, elapsed, "right")]
    frequency = pulses.frequency[pulse] + pulses.frequency_ppm[pulse] * larmor_mhz
    phase = pulses.phase[pulse] + pulses.phase_ppm[pulse] * larmor_mhz + 2 * np.pi * frequency * elapsed
    return pulses.amplitude[pulse] * samples * np.exp(1j * phase)


def flip_angles(sequence):
    """Each pulse's area in degrees."""
    areas = np.array([abs(np.diff(shape.edges) @ shape.samples) for shape in sequence.pulses.shapes])
    return 360 * sequence.pulses.amplitude * areas[sequence.pulses.shape]


def assert_same(one, other):
    """Equal waveforms and labels."""

    def arrays(sequence):
        yield sequence.duration
        for part in (*sequence.gradients, *sequence.pulses.shapes, sequence.pulses, sequence.readouts):
            yield from (value for name, value in vars(part).items() if name != "shapes")

    for left, right in zip(arrays(one), arrays(other), strict=True):
        np.testing.assert_equal(left, right)
