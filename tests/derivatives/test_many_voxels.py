"""Derivatives through interpolants and skeletons, against those of a run that replays and reads every voxel."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import pdgx
from pdgx import sequences
from pdgx.engine import derivatives, division
from pdgx.planning import cost
from tests.derivatives.differences import probe
from tests.physics.scenes import error

SEQUENCE = sequences.flash(matrix=(24, 16), flip=30)
PLACES = np.stack(np.meshgrid(*[np.arange(-12, 12) * 0.01] * 2, [0.0]), axis=-1).reshape(-1, 3)
X, Y = PLACES.T[:2] / 0.12
PHANTOM = pdgx.Phantom(
    PLACES, voxel_size=0.01, t1=1 + 0.3 * X, t2=0.06 + 0.02 * Y, t2dash=0.05, b0=10 * X * Y, b1=1 + 0.1 * Y + 0j
)


@pytest.fixture(autouse=True)
def whatever_the_size(monkeypatch):
    monkeypatch.setattr(cost, "WORTH_INTERPOLATING", 0.0)


def derivatives_in(names, phantom=PHANTOM, sequence=SEQUENCE, each_voxel=False, **options):
    pulses = sequence.pulses
    values = {"amplitude": pulses.amplitude, "phase": pulses.phase, "wait": np.zeros(len(pulses))}
    leaves = {x: torch.tensor(values[x] if x in values else getattr(phantom, x), requires_grad=True) for x in names}
    sequence = sequence.with_pulses(**{name: leaf for name, leaf in leaves.items() if name in values})
    phantom = phantom.replace(**{name: leaf for name, leaf in leaves.items() if name not in values})
    result = None if each_voxel else pdgx.simulate(sequence, phantom, **options)
    signal = pdgx.voxel_signals(sequence, phantom, **options) if each_voxel else result.signal
    (signal * torch.tensor(probe(signal.shape))).sum().real.backward()
    return {name: leaf.grad.resolve_conj().numpy() for name, leaf in leaves.items()}, result and result.report.sizes


def assert_close(names, skeleton=False, **inputs):
    """The manual promises two digits at the default tolerance."""
    (found, sizes), (expected, _) = derivatives_in(names, **inputs), derivatives_in(names, interpolate=False, **inputs)
    errors = {name: error(found[name], expected[name]) for name in names}
    assert max(errors.values()) < 1e-2, errors
    if sizes:
        assert sizes["replayed_voxels"] < len(PHANTOM) / 2
        assert bool(sizes["skeleton_voxels"]) == skeleton


@pytest.mark.parametrize(
    "names",
    [["amplitude", "phase"], ["t1", "t2", "pd"], ["b0", "b1", "t2dash"], ["positions"], ["wait", "t2"]],
    ids=" ".join,
)
def test_through_an_interpolant(names):
    assert_close(names)


def test_maps_that_start_flat_get_a_derivative_in_every_voxel():
    assert_close(["t1", "t2", "b1"], phantom=PHANTOM.replace(t1=1.0, t2=0.08, b1=1 + 0j))
    assert_close(["pd"], phantom=PHANTOM.replace(pd=0.0))


def test_pulses_that_are_silent_for_now():
    assert_close(["amplitude"], sequence=SEQUENCE.with_pulses(slice(1, None), amplitude=0.0))


def test_each_voxels_own_signal():
    assert_close(["amplitude", "t1", "t2"], each_voxel=True)


@pytest.mark.parametrize("names", [["amplitude", "phase"], ["t1", "t2", "b1", "pd", "amplitude"]], ids=" ".join)
def test_through_a_skeleton(names, monkeypatch):
    monkeypatch.setattr(cost, "SKELETON_SET_UP", 0.0)
    monkeypatch.setattr("pdgx.engine.skeleton._pays", lambda *_: True)
    assert_close(names, skeleton=True)


def test_a_plan_keeps_its_interpolant_while_that_holds(monkeypatch):
    fits, interpolate = [], division.interpolate
    monkeypatch.setattr(division, "interpolate", lambda *arguments: fits.append(1) or interpolate(*arguments))
    plan = pdgx.Plan(SEQUENCE.with_pulses(flip=torch.tensor(30.0, requires_grad=True)), PHANTOM)
    for flip, phantom, anew in [(30, PHANTOM, True), (31, PHANTOM, False), (31, PHANTOM[::-1], True)]:
        sequence, before = SEQUENCE.with_pulses(flip=flip), len(fits)
        signal = plan.simulate(phantom, sequence=sequence).signal
        assert (len(fits) > before) == anew
        assert error(signal, pdgx.simulate(sequence, PHANTOM, interpolate=False).signal) < 1e-3
    for kept in plan._kept.plans.values():  # a fit that no longer holds
        kept.fits.update({key: (spoiled(fit), allowed) for key, (fit, allowed) in kept.fits.items()})
    assert error(plan.simulate(phantom, sequence=sequence).signal, signal) < 1e-3


def spoiled(fit):
    return replace(fit, interpolant=replace(fit.interpolant, weights=1.01 * fit.interpolant.weights))


def test_little_memory_changes_no_derivative(monkeypatch):
    names = ["amplitude", "t2", "pd"]
    monkeypatch.setattr("pdgx.signal.batches._MOST_TERMS", 8)
    whole = derivatives_in(names, dtype="float64")[0]
    monkeypatch.setattr(derivatives, "_HELD_SHARE", 1e-6)
    monkeypatch.setattr(derivatives, "WIDTH", 4)
    parted = derivatives_in(names, dtype="float64")[0]
    assert max(error(parted[name], whole[name]) for name in names) < 1e-8
