"""The Bloch-McConnell operations, against SciPy's matrix exponential and the Bloch solve of water alone."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from pdgx.arrays import to_numpy
from pdgx.backends.select import select_backend
from pdgx.phantom.lineshapes import absorption
from pdgx.rf.bloch import Spins, discretise, solve
from pdgx.rf.exchange import PoolLanes, free_pools, solve_pool_steps
from pdgx.rf.exchange_modes import transverse_modes
from pdgx.rf.exchange_steps import discretise_pools
from pdgx.rf.signature import Signature
from pdgx.sequence.model import Gradient
from pdgx.sequence.moments import integrate

MIXED = (None, "super_lorentzian", None, "gaussian")
NUMPY = select_backend("numpy", None, "float64")


@pytest.fixture(params=["numpy", "numba", "strict", "torch"])
def backend(request):
    pytest.importorskip({"strict": "array_api_strict"}.get(request.param, request.param))
    return select_backend(request.param, None, "float64")


def tissue(lineshapes=MIXED, lanes=3):
    draw, shape = np.random.default_rng(1).uniform, (len(lineshapes), lanes)
    scale = draw(0.7, 1.2, lanes) * np.exp(1j * draw(0, 6, lanes))
    spins = Spins(
        draw(-4e-3, 4e-3, (3, lanes)), draw(-300, 300, lanes), scale, *draw([[0.5], [8]], [[2], [30]], (2, lanes))
    )
    r2 = draw(20, 100, shape) * np.array([1000 if each else 1 for each in lineshapes])[:, None]
    rate = 10 ** draw(1, 4, shape)
    return spins, PoolLanes(draw(0, 0.2, shape), draw(1, 3, shape), r2, draw(-500, 500, shape), rate, lineshapes)


def on(backend, holder):
    return type(holder)(*(each if isinstance(each, tuple) else backend.array(each) for each in vars(holder).values()))


def pulse(samples, duration, times=(-99.0, 99.0), values=(0.0, 0.0)):
    edges = np.linspace(-0.6, 0.4, len(samples) + 1) * duration
    gradients = tuple(Gradient(np.array(times), share * np.array(values)) for share in (0.3, 0.0, 1.0))
    return Signature(edges, np.asarray(samples, complex), gradients, np.zeros((1, 3)), None, False)


TIME = np.linspace(-1, 1, 96)
SINC = pulse(700 * np.sinc(2 * TIME), 1e-3, values=(3e5, 3e5))
CHIRP = pulse(500 * np.exp(-3 * TIME**2 + 4j * TIME**2), 2e-3)
RAMPED = pulse([300, 500j], 1e-3, (-7e-4, -2e-4, 1e-4, 5e-4), (0, 4e5, 4e5, 0))


def generator(spins, pools, lane, b=0j, offset=0.0, relaxation=True):
    """The equations written out for (Mx, My, Mz) of each pool in turn, and a constant."""
    count = len(pools.lineshapes) + 1
    matrix = np.zeros((3 * count + 1, 3 * count + 1))
    rows = np.array([pools.fraction, pools.r1, pools.r2, pools.shift, pools.rate])[..., lane].T
    for pool, (size, r1, r2, shift, rate) in enumerate([(1, spins.r1[lane], spins.r2[lane], 0, 0), *rows]):
        x, y, z = 2 * np.pi * np.array([b.real, b.imag, offset + shift])
        own, lineshape = slice(3 * pool, 3 * pool + 3), (None, *pools.lineshapes)[pool]
        if lineshape:
            matrix[3 * pool + 2, 3 * pool + 2] -= np.pi * (x * x + y * y) * absorption(lineshape, z, 1 / r2)
        else:
            matrix[own, own] += [[0, -z, y], [z, 0, -x], [-y, x, 0]]
        for axis in ([2] if lineshape else range(3)) if relaxation else ():
            at = 3 * pool + axis
            matrix[at, at] -= rate + (r1 if axis == 2 else r2)
            matrix[at, -1] += size * r1 * (axis == 2)
            matrix[axis, at] += rate
            matrix[at, axis] += rate * size
            matrix[axis, axis] -= rate * size
    return matrix


def blocks(matrix, pools):
    count = len(pools.lineshapes) + 1
    present = np.array([[not each, not each, True] for each in (None, *pools.lineshapes)]).ravel()
    out = np.zeros((count, count, 3, 4))
    out[..., :3] = (matrix[:-1, :-1] * np.outer(present, present)).reshape(count, 3, count, 3).transpose(0, 2, 1, 3)
    out[:, 0, :, 3] = matrix[:-1, -1].reshape(count, 3)
    return out


def reference(signature, spins, pools, relaxation=True, parts=1):
    times = np.linspace(*signature.edges[[0, -1]], parts * len(signature.samples) + 1)
    out, step = [], times[1] - times[0]
    for lane in range(len(spins.r1)):
        cycles = integrate(signature.gradients, np.append(times, 0.0)) @ spins.position[:, lane]
        cycles = cycles[:-1] - cycles[-1] + times * spins.frequency[lane]
        free = replace(pools, shift=0 * pools.shift) if relaxation else pools
        before, after = (
            expm(generator(spins, free, lane, 0j, cycles[end] / times[end], False) * abs(times[end]) * -1)
            for end in (0, -1)
        )
        for b, offset in zip(np.repeat(signature.samples, parts), np.diff(cycles) / step, strict=True):
            before = expm(generator(spins, pools, lane, b * spins.scale[lane], offset, relaxation) * step) @ before
        out.append(blocks(after @ before, pools))
    return np.stack(out, axis=-1)


def solve_pools(backend, signature, count, spins, pools, relaxation, instant):
    return solve_pool_steps(backend, discretise_pools(backend, signature, count, instant), spins, pools, relaxation)


def solved(backend, signature, count, spins, pools, relaxation=True, instant=False):
    return to_numpy(solve_pools(backend, signature, count, on(backend, spins), on(backend, pools), relaxation, instant))


@pytest.mark.parametrize(
    ("signature", "relaxation", "lineshapes"),
    [(SINC, True, MIXED), (CHIRP, True, ("lorentzian",)), (CHIRP, False, MIXED), (SINC, True, (None,))],
)
def test_a_step_for_each_cell_is_exact(backend, signature, relaxation, lineshapes):
    spins, pools = tissue(lineshapes)
    expected = reference(signature, spins, pools, relaxation)
    assert np.abs(solved(backend, signature, 96, spins, pools, relaxation) - expected).max() < 1e-8


def test_a_long_block_pulse_is_one_exponential(backend):
    spins, pools = tissue()
    spins = replace(spins, frequency=np.array([12800.0, -450.0, 0.0]))
    assert len(discretise_pools(backend, pulse([80] * 50, 15.0), 64).precession) == 1
    expected = reference(pulse([80], 15.0), spins, pools)
    assert np.abs(solved(backend, pulse([80] * 50, 15.0), 64, spins, pools) - expected).max() < 1e-8


@pytest.mark.parametrize("signature", [SINC, CHIRP])
def test_shaped_pulses_converge_at_fourth_order(backend, signature):
    spins, pools = tissue()
    coarse, fine, exact = (solved(backend, signature, count, spins, pools) for count in (12, 24, 96))
    assert np.abs(fine - exact).max() < min(np.abs(coarse - exact).max() / 12, 2e-4)


def test_steps_that_are_far_too_long_stay_finite(backend):
    signature = pulse(2e3 * np.linspace(0, 1, 32), 20.0)
    assert np.abs(solved(backend, signature, 1, *tissue(("super_lorentzian",)))).max() < 100


def test_gradient_ramps_converge_at_fourth_order(backend):
    spins, pools = tissue((None, "lorentzian"), 2)
    pools.r2[1] = 5e3
    exact = (4 * reference(RAMPED, spins, pools, parts=200) - reference(RAMPED, spins, pools, parts=100)) / 3
    coarse, fine = (np.abs(solved(backend, RAMPED, count, spins, pools) - exact).max() for count in (20, 40))
    assert fine < min(coarse / 12, 1e-5)


@pytest.mark.parametrize("relaxation", [True, False])
def test_empty_pools_leave_the_bloch_solve(backend, relaxation):
    spins, pools = tissue(lanes=19)
    found = solved(backend, RAMPED, 128, spins, replace(pools, fraction=0 * pools.fraction), relaxation)
    assert np.abs(found[0, 0] - solve(NUMPY, discretise(NUMPY, RAMPED, 2000), spins, relaxation)).max() < 1e-6
    assert not found[1:, 0].any()


def test_an_instant_turns_by_the_area_and_saturates_by_the_energy(backend):
    spins, pools = tissue((None, "gaussian"))
    found, step = solved(backend, CHIRP, 1, spins, pools, instant=True), CHIRP.duration / 96
    for lane, scale in enumerate(spins.scale):
        turn = expm(generator(spins, pools, lane, CHIRP.samples.sum() * step * scale, 0.0, False)[:3, :3])
        rate = generator(spins, pools, lane, scale, spins.frequency[lane], False)[8, 8]
        expected = np.zeros((3, 3, 3, 4))
        expected[0, 0, :, :3] = expected[1, 1, :, :3] = turn
        expected[2, 2, 2, 2] = np.exp(rate * step * np.sum(np.abs(CHIRP.samples) ** 2))
        assert np.abs(found[..., lane] - expected).max() < 1e-12


def free_reference(spins, pools, times):
    lanes = range(len(spins.r1))
    maps = np.array([[blocks(expm(generator(spins, pools, lane) * t), pools) for lane in lanes] for t in times])
    maps = np.moveaxis(maps, 1, -1)
    along = np.concatenate([maps[:, :, :, 2, 2], maps[:, :, :1, 2, 3]], axis=2)
    return maps[:, :, :, 0, 0] + 1j * maps[:, :, :, 1, 0], along


@pytest.mark.parametrize("lineshapes", [MIXED, ("gaussian",), (None,), ()])
def test_free_evolution(backend, lineshapes):
    (spins, pools), times = tissue(lineshapes), np.array([0.0, 1e-6, 3e-3, 0.1, 20.0])
    found = free_pools(backend, backend.array(spins.r1), backend.array(spins.r2), on(backend, pools), times)
    for each, expected in zip(found, free_reference(spins, pools, times), strict=True):
        np.testing.assert_allclose(to_numpy(each), expected, rtol=0, atol=1e-9)


def awkward(lineshapes):
    """Lanes with identical pools, empty ones, copies of the water, and two modes that merge into one."""
    spins, pools = tissue(lineshapes, 12)
    for each in (pools.fraction, pools.r2, pools.shift, pools.rate):
        each[:, :5] = each[:1, :5]
    pools.fraction[:, 1:4], pools.rate[:, 2], pools.shift[:, 2:4], pools.r2[:, 2] = 0.0, 0.0, 0.0, spins.r2[2]
    pools.rate[:, 3], pools.r2[:, 3] = 5.0, spins.r2[3] - 5.0
    pools.fraction[:, 4], pools.r2[:, 4] = 1 / len(lineshapes), spins.r2[4]
    pools.rate[:, 4], pools.shift[:, 4] = 100.0, 100 / np.pi
    return spins, pools


def mode_signal(backend, r2, pools, times):
    xp, (rates, shifts, weights) = backend.xp, transverse_modes(backend, r2, pools)
    exponent = 2j * np.pi * xp.astype(shifts, xp.complex128) - rates
    return xp.sum(weights * xp.exp(backend.array(times[:, None, None, None]) * exponent), axis=2)


@pytest.mark.parametrize("lineshapes", [("gaussian",), (None,), MIXED, (None,) * 5])
def test_modes_add_up_to_the_free_signal(backend, lineshapes):
    (spins, pools), times = awkward(lineshapes), np.array([0.0, 1e-4, 3e-3, 0.03, 0.2])
    found = to_numpy(mode_signal(backend, backend.array(spins.r2), on(backend, pools), times))
    assert np.abs(found - free_reference(spins, pools, times)[0].sum(axis=1)).max() < 1e-6


@pytest.mark.parametrize("lineshapes", [(None,), (None,) * 3])
def test_modes_have_the_derivatives_of_the_free_signal(lineshapes):
    torch = pytest.importorskip("torch")
    backend, times = select_backend("torch", None, "float64"), np.array([1e-3, 0.03])
    spins, pools = (on(backend, each) for each in awkward(lineshapes))
    values = [each.requires_grad_() for each in (spins.r2, pools.fraction, pools.r2, pools.shift, pools.rate)]
    signals = (
        mode_signal(backend, spins.r2, pools, times),
        free_pools(backend, spins.r1, spins.r2, pools, times)[0].sum(1),
    )
    for found, expected in zip(*(torch.autograd.grad((s.real + s.imag).sum(), values) for s in signals), strict=True):
        assert (found - expected).abs().max() < 1e-5 * expected.abs().max()


def test_derivatives_of_a_pulse_match_differences():
    torch = pytest.importorskip("torch")
    backend, random = select_backend("torch", None, "float64"), np.random.default_rng(2)
    holders = [*tissue((None, "lorentzian"), 2), RAMPED]
    names = [list(vars(holders[0])), list(vars(holders[1]))[:-1], ["samples"]]
    probe = random.normal(size=(3, 3, 3, 4, 2))
    spins, pools, signature = tensors = [
        replace(holder, **{name: torch.tensor(getattr(holder, name), requires_grad=True) for name in own})
        for holder, own in zip(holders, names, strict=True)
    ]
    (solve_pools(backend, signature, 4, spins, pools, True, False) * torch.tensor(probe)).sum().backward()
    for index, name in itertools.chain(*(itertools.product([i], own) for i, own in enumerate(names))):
        value, ends = getattr(holders[index], name), []
        change = 1e-5 * value * random.normal(size=value.shape)
        for sign in (1, -1):
            moved = [replace(h, **{name: value + sign * change}) if i == index else h for i, h in enumerate(holders)]
            ends.append(np.sum(solved(NUMPY, moved[2], 4, *moved[:2]) * probe))
        slope = np.vdot(to_numpy(getattr(tensors[index], name).grad), change).real
        assert slope == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4), name
