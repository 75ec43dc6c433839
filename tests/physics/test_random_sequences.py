"""Seeded random short sequences and phantoms meet the tolerance against the isochromat reference."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import pdgx
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import plateau, trapezoids
from pdgx.sequences._parts import select
from pdgx.sequences._pulses import arbitrary_pulse, block_pulse, cell_times, gaussian_pulse
from pdgx.validation import bloch_signal
from tests.physics.scenes import Script, error


def random_pulse(random, axis):
    """The events of one pulse, and the area that rephases it."""
    flip = random.choice([random.uniform(2, 20), random.uniform(20, 180)], p=[0.25, 0.75])
    duration, phase = random.choice([0.4e-3, 1e-3, 2e-3]), random.uniform(0, 2 * np.pi)
    kind = random.choice(["sinc", "block", "gaussian", "irregular"], p=[0.55, 0.15, 0.15, 0.15])
    if kind == "block":
        return [block_pulse(flip, duration, phase=phase)], 0.0
    if kind == "gaussian":
        return [gaussian_pulse(flip, duration, 3 / duration).tuned(random.uniform(-200, 200), phase)], 0.0
    selection = select(flip, random.uniform(6e-3, 10e-3), duration, axis=axis)
    if kind == "irregular":
        time = cell_times(duration) / duration
        ripple = np.polyval(random.normal(size=4) + 1j * random.normal(size=4), 2 * time)
        pulse = arbitrary_pulse(np.cos(np.pi * time) * (2 + ripple / 2), flip, delay=selection.pulse.delay)
        selection = replace(selection, pulse=pulse)
    return selection.at([random.uniform(-2e-3, 2e-3)], phase), selection.rephasing


def random_sequence(random):
    """Pulse centres lie on a grid of 2 ms, and most gradient areas on a grid too, so that echoes form."""
    script, centre = Script(), 2e-3
    axes = random.choice(["z", "z", "z", "x", "yz"])
    for index in range(random.integers(3, 8)):
        axis = random.choice(list(axes))
        events, rephasing = random_pulse(random, axis)
        script.wait_until(centre - events[0].delay - events[0].centre)
        script.block(*events)
        areas = rephasing * (np.array(list("xyz")) == axis)
        if index:
            areas = (
                areas + random.integers(-1, 2, 3) * [250, 250, 120] + (random.random() < 0.3) * random.normal(0, 40, 3)
            )
        script.block(*trapezoids(areas))
        if index == 0 or random.random() < 0.8:
            adc = Adc(10, 100e-6, 20e-6, random.uniform(-500, 500), random.uniform(0, 2 * np.pi))
            script.block(plateau(random.choice(list("xxyz")), random.choice([0.0, 1.2e5, -1.2e5]), 1e-3), adc)
        centre += 2e-3 * random.choice([3, 3, 6, 20])
    return script.sequence()


def random_phantom(random, count=4):
    t2 = np.exp(random.uniform(np.log(0.02), np.log(2.0), count))
    return pdgx.Phantom(
        positions=random.uniform(-1, 1, (count, 3)) * [3e-3, 3e-3, 3e-3],
        voxel_size=random.uniform(0.5e-3, [3e-3, 3e-3, 10e-3]),
        voxel_shape=random.choice(["box", "point"], p=[0.85, 0.15]).item(),
        pd=random.uniform(0.5, 1, count),
        t1=t2 + random.uniform(0.2, 2.0, count),
        t2=t2,
        t2dash=random.uniform(0.01, 0.1, count) if random.random() < 0.4 else np.inf,
        b0=random.uniform(-150, 150, count),
        chemical_shift=random.choice([0.0, -3.4], count, p=[0.75, 0.25]),
        b1=random.uniform(0.6, 1.3, count) * np.exp(1j * random.uniform(-0.5, 0.5, count)),
        coils=random.normal(size=(2, count)) + 1j * random.normal(size=(2, count)),
    )


@functools.cache
def case(seed):
    random = np.random.default_rng(seed)
    sequence, phantom, rf_relaxation = random_sequence(random), random_phantom(random), seed % 4 > 0
    return sequence, phantom, rf_relaxation, bloch_signal(sequence, phantom, rf_relaxation=rf_relaxation)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("seed", range(24))
def test_random_sequence_meets_the_tolerance(seed, tolerance):
    sequence, phantom, rf_relaxation, expected = case(seed)
    signal = pdgx.simulate(sequence, phantom, tolerance=tolerance, rf_relaxation=rf_relaxation).signal
    assert error(signal, expected) <= tolerance
