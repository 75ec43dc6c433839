"""The kernels of the readout; `pdgx.signal.readout.Table` defines W and E.

Arrays over voxels are in blocks, (blocks, rows, VOXELS). `lanes` has the rows x, y, z, f, R2, R2', D and δ; a complex
row is its real parts, then its imaginary parts. The launcher keeps them small enough for 32-bit offsets.
"""

import triton
import triton.language as tl

from pdgx_triton.elementary import phasor


@triton.jit(do_not_specialize=["rows", "amplitude_stride", "voxels"])
def rows_kernel(
    tiles: tl.tensor,
    row_terms: tl.tensor,
    row_power: tl.tensor,
    term_emission: tl.tensor,
    terms: tl.tensor,
    rows: tl.tensor,
    amplitudes: tl.tensor,
    amplitude_stride: tl.tensor,
    voxels: tl.tensor,
    lanes: tl.tensor,
    out: tl.tensor,
    ROWS: tl.constexpr,
    VOXELS: tl.constexpr,
) -> None:
    """A tile of W, from interleaved complex amplitudes. `tiles` holds each tile's most terms and highest power."""
    real: tl.constexpr = out.dtype.element_ty
    blocks = (voxels + VOXELS - 1) // VOXELS
    tile, block = tl.program_id(0) // blocks, tl.program_id(0) % blocks
    row, within = (tile * ROWS + tl.arange(0, ROWS))[:, None], tl.arange(0, VOXELS)[None, :]
    at, voxel, live = lanes + block * (8 * VOXELS) + within, block * VOXELS + within, row < rows
    px, py, pz, frequency = tl.load(at), tl.load(at + VOXELS), tl.load(at + 2 * VOXELS), tl.load(at + 3 * VOXELS)
    r2, r2dash = tl.load(at + 4 * VOXELS).to(real), tl.load(at + 5 * VOXELS).to(real)
    diffusion, spread = tl.load(at + 6 * VOXELS).to(real), tl.load(at + 7 * VOXELS).to(real)
    first, last = tl.load(row_terms + row, live, 0), tl.load(row_terms + row + 1, live, 0)
    re, im = tl.full((ROWS, VOXELS), 0, real), tl.full((ROWS, VOXELS), 0, real)
    for j in range(tl.load(tiles + 2 * tile)):
        counts = first + j < last
        term = tl.where(counts, first + j, 0)
        t, amplitude = terms + 8 * term, amplitudes + tl.load(term_emission + term) * amplitude_stride + 2 * voxel
        ar, ai = tl.load(amplitude, counts & (voxel < voxels), 0), tl.load(amplitude + 1, counts & (voxel < voxels), 0)
        cycles = tl.load(t) * px + tl.load(t + 1) * py + tl.load(t + 2) * pz + tl.load(t + 3) * frequency
        cosine, sine = phasor(cycles, real)
        loss = tl.load(t + 4).to(real) * r2 + tl.load(t + 5).to(real) * r2dash + tl.load(t + 6).to(real) * diffusion
        factor = tl.exp(-loss) * tl.load(t + 7).to(real)
        re, im = re + (ar * cosine - ai * sine) * factor, im + (ar * sine + ai * cosine) * factor
    power = tl.load(row_power + row, live, 0)
    for n in range(tl.load(tiles + 2 * tile + 1)):
        re, im = tl.where(n < power, re * spread, re), tl.where(n < power, im * spread, im)
    target = out + (block * rows + row) * (2 * VOXELS) + within
    tl.store(target, re, live)
    tl.store(target + VOXELS, im, live)


@triton.jit(do_not_specialize=["rows", "coils", "blocks", "span", "slots"])
def product_kernel(
    tiles: tl.tensor,
    tracks: tl.tensor,
    samples: tl.tensor,
    factors: tl.tensor,
    rows: tl.tensor,
    weights: tl.tensor,
    coils: tl.tensor,
    lanes: tl.tensor,
    blocks: tl.tensor,
    span: tl.tensor,
    out: tl.tensor,
    slots: tl.tensor,
    PAIRS: tl.constexpr,
    SAMPLES: tl.constexpr,
    VOXELS: tl.constexpr,
) -> None:
    """A tile of (row, coil) pairs by samples of one track, summed over `span` blocks of voxels. E is never stored.

    `tiles` holds each tile's track, first pair and first sample; `tracks` each track's first row, sample and slot.
    Each program along the second axis has voxels of its own, and its own (coils, slots) interleaved complex `out`.
    """
    real: tl.constexpr = out.dtype.element_ty
    tile = tiles + 3 * tl.program_id(0)
    track = tracks + 3 * tl.load(tile)
    first_row, first_sample = tl.load(track), tl.load(track + 1)
    height, length = tl.load(track + 3) - first_row, tl.load(track + 4) - first_sample
    pair = (tl.load(tile + 1) + tl.arange(0, PAIRS))[:, None]
    sample = (tl.load(tile + 2) + tl.arange(0, SAMPLES))[None, :]
    row, coil, s = pair // coils, pair % coils, samples + 6 * (first_sample + tl.minimum(sample, length - 1))
    kx, ky, kz, tau = tl.load(s), tl.load(s + 1), tl.load(s + 2), tl.load(s + 3)
    time, dephasing = tl.load(s + 4).to(real), tl.load(s + 5).to(real)
    within = tl.arange(0, VOXELS)
    row_at = (first_row + tl.minimum(row, height - 1)).to(tl.int32) * (2 * VOXELS) + within[None, :]
    weight_at = coil * (2 * VOXELS) + within[None, :]
    re, im = tl.full((PAIRS, SAMPLES), 0, real), tl.full((PAIRS, SAMPLES), 0, real)
    for block in range(tl.program_id(1) * span, tl.minimum((tl.program_id(1) + 1) * span, blocks)):
        at = lanes + block * (8 * VOXELS) + within[:, None]
        cycles = tl.load(at) * kx + tl.load(at + VOXELS) * ky + tl.load(at + 2 * VOXELS) * kz
        cosine, sine = phasor(cycles + tl.load(at + 3 * VOXELS) * tau, real)
        factor = tl.exp(-(tl.load(at + 4 * VOXELS).to(real) * time + tl.load(at + 5 * VOXELS).to(real) * dephasing))
        er, ei = cosine * factor, sine * factor
        a, w = factors + block * rows * (2 * VOXELS) + row_at, weights + block * coils * (2 * VOXELS) + weight_at
        ar, ai, wr, wi = tl.load(a), tl.load(a + VOXELS), tl.load(w), tl.load(w + VOXELS)
        ar, ai = ar * wr - ai * wi, ar * wi + ai * wr
        # The default precision, TF32, has ten bits of mantissa.
        re = tl.dot(ar, er, re, input_precision="ieee", out_dtype=real)
        im = tl.dot(ar, ei, im, input_precision="ieee", out_dtype=real)
        re = tl.dot(-ai, ei, re, input_precision="ieee", out_dtype=real)
        im = tl.dot(ai, er, im, input_precision="ieee", out_dtype=real)
    slot = (tl.program_id(1) * coils + coil).to(tl.int64) * slots + tl.load(track + 2) + row * length + sample
    tl.store(out + 2 * slot, re, (row < height) & (sample < length))
    tl.store(out + 2 * slot + 1, im, (row < height) & (sample < length))
