"""How spins reach the kernels that solve or look up a pulse, and how the results leave them."""

import torch
import triton
import triton.language as tl

from pdgx.rf.bloch import Spins
from pdgx_triton.device import Device, in_blocks

_LANES = 128


def pack_spins(device: Device, spins: Spins) -> torch.Tensor:
    """(blocks, 8, lanes of a block): position, frequency, the two parts of the scale, R1 and R2."""
    rows = torch.stack([*spins.position, spins.frequency, spins.scale.real, spins.scale.imag, spins.r1, spins.r2])
    return in_blocks(rows, device.tile(_LANES, rows.shape[1], most=2**14))


@triton.jit
def load_spins(lanes: tl.tensor, LANES: tl.constexpr) -> tuple:
    """This program's block of `pack_spins`."""
    at = lanes + tl.program_id(0).to(tl.int64) * (8 * LANES) + tl.arange(0, LANES)
    px, py, pz, frequency = tl.load(at), tl.load(at + LANES), tl.load(at + 2 * LANES), tl.load(at + 3 * LANES)
    sr, si, r1, r2 = tl.load(at + 4 * LANES), tl.load(at + 5 * LANES), tl.load(at + 6 * LANES), tl.load(at + 7 * LANES)
    return px, py, pz, frequency, sr, si, r1, r2


@triton.jit
def store_row(at: tl.tensor, stride: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> None:
    """Four values per lane, `stride` apart."""
    tl.store(at, a)
    tl.store(at + stride, b)
    tl.store(at + 2 * stride, c)
    tl.store(at + 3 * stride, d)
