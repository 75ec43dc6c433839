"""Reading sequences: time and memory must grow in proportion to the number of blocks."""

from pathlib import Path

import pdgx

_SIZES = (10_000, 100_000, 1_000_000)
_HEADER = """[VERSION]
major 1
minor 5
revision 1

[DEFINITIONS]
AdcRasterTime 1e-07
BlockDurationRaster 1e-05
GradientRasterTime 1e-05
RadiofrequencyRasterTime 1e-06
"""
_LINES = 256
_PHASES = 80


def write_gradient_echo(path, blocks):
    """A labelled, RF-spoiled gradient echo of four blocks a repetition."""
    rows = [_HEADER, "[BLOCKS]"]
    for repetition in range(blocks // 4):
        number, spoiling, line = 4 * repetition, repetition % _PHASES + 1, repetition % _LINES
        rows += [
            f"{number + 1} 30 {spoiling} 0 0 1 0 0",
            f"{number + 2} 100 0 2 {line + 4} 2 0 0",
            f"{number + 3} 148 0 3 0 0 {spoiling} {2 if line else 1}",
            f"{number + 4} 148 0 3 {_LINES - line + 3} 1 0 0",
        ]
    phases = [(index + 1, 2.04204 * index * (index + 1) / 2 % 6.28319) for index in range(_PHASES)]
    rows += ["[RF]", *(f"{index} 300 1 2 3 50 100 0 0 0 {phase:g} e" for index, phase in phases)]
    rows += ["[TRAP]", "1 2e5 100 100 100 0", "2 -3e5 100 800 100 0", "3 4e5 100 1280 100 0"]
    rows += [f"{line + 4} {4000 * (line - 127.5):g} 100 800 100 0" for line in range(_LINES)]
    rows += ["[ADC]", *(f"{index} 128 10000 100 0 0 0 {phase:g} 0" for index, phase in phases)]
    rows += ["[EXTENSIONS]", "1 1 1 0", "2 2 1 0", "extension LABELSET 1", "1 0 LIN", "extension LABELINC 2", "1 1 LIN"]
    rows.append("[SHAPES]")
    for index, samples in enumerate(["1\n1", "0\n0", "0\n100"], 1):
        rows.append(f"shape_id {index}\nnum_samples 2\n{samples}\n")
    Path(path).write_text("\n".join(rows))


class PulseqBlocks:
    params = (_SIZES,)
    param_names = ("blocks",)
    number = 1
    repeat = 3
    timeout = 300

    def setup_cache(self):
        for blocks in _SIZES:
            write_gradient_echo(f"{blocks}.seq", blocks)

    def time_read(self, blocks):
        pdgx.read_sequence(f"{blocks}.seq")

    def peakmem_read(self, blocks):
        pdgx.read_sequence(f"{blocks}.seq")
