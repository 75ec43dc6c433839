"""Derivatives in a motion's path and in the values of pools match finite differences."""

import numpy as np
import pytest

import pdgx
from tests.derivatives.differences import assert_slopes, echoes, pair
from tests.physics.scenes import Script

TIMES = np.array([0.0, 0.004, 0.03])
SHIFT = np.array([[0, 0, 0], [1e-4, -2e-4, 1e-4], [3e-4, 1e-4, -2e-4]])
MOTIONS = {
    "rigid": {"shift": SHIFT, "rotation": 20 * SHIFT[:, ::-1], "centre": np.array([0.01, 0.0, 0.0])},
    "still for now": {"shift": 0 * SHIFT, "rotation": 0 * SHIFT},
    "each voxel": {"shift": np.stack([SHIFT, -SHIFT], axis=1)},
}
POOLS = {
    "mobile": ({"fraction": 0.2, "t1": 0.5, "t2": 0.02, "chemical_shift": 0.3, "exchange_rate": 30.0}, {}),
    "semisolid": ({"fraction": 0.15, "t1": 0.3, "t2": 1e-5, "exchange_rate": 40.0}, {"lineshape": "super_lorentzian"}),
}


def saturation_recovery():
    script = Script()
    for _ in range(2):
        script.excite(90, duration=1e-3)
        script.read(2, 0.032)
        script.delay(0.05)
    return script.sequence()


def with_own(sequence, values):
    """The sequence and the phantom with the values that are not a motion's or a pool's, and the others."""
    values = dict(values)
    return sequence.with_pulses(flip=values.pop("flip")), pair(t2=values.pop("water"), diffusion=2e-9), values


OWN, OWN_SCALES = {"flip": np.array([70.0, 130.0]), "water": np.array([0.05, 0.08])}, {"flip": 30.0, "water": 0.05}


@pytest.mark.parametrize(
    ("name", "model"), [("rigid", "hard"), ("still for now", "profile"), ("each voxel", "profile")]
)
def test_the_path_of_a_motion(name, model):
    def signal(values, **options):
        sequence, phantom, path = with_own(echoes([130.0]), values)
        return pdgx.simulate(
            sequence, phantom.replace(motion=pdgx.Motion(TIMES, **path)), rf_model=model, **options
        ).signal

    assert_slopes(signal, MOTIONS[name] | OWN, {"shift": 1e-4, "rotation": 0.05, "centre": 0.02} | OWN_SCALES)


FLOWS = {
    "still for now": (np.zeros(3), {}),
    "each voxel": (np.array([[0.02, -0.01, 0.03], [-0.03, 0.02, -0.02]]), {}),
    "with fresh spins": (np.array([0.02, -0.01, 0.05]), {"transit": 0.07, "age": 0.04}),
    "in a turning head": (np.array([0.02, -0.01, 0.03]), {"shift": SHIFT, "rotation": 20 * SHIFT[:, ::-1]}),
}


@pytest.mark.parametrize("name", FLOWS)
def test_the_velocity_of_a_flow(name):
    velocity, others = FLOWS[name]
    sequence = saturation_recovery() if "transit" in others else echoes([130.0])

    def signal(values, **options):
        return pdgx.simulate(sequence, pair(motion=pdgx.Motion(TIMES, **values, **others)), **options).signal

    assert_slopes(signal, {"velocity": velocity}, {"velocity": 0.01})


@pytest.mark.parametrize(("name", "model"), [("mobile", "profile"), ("semisolid", "hard")])
def test_the_values_of_a_pool(name, model):
    def signal(values, **options):
        sequence, phantom, own = with_own(saturation_recovery(), values)
        return pdgx.simulate(
            sequence, phantom.replace(pools=[pdgx.Pool(**own, **POOLS[name][1])]), rf_model=model, **options
        ).signal

    values = {field: np.array(value) for field, value in POOLS[name][0].items()}
    assert_slopes(signal, values | OWN, values | OWN_SCALES)


@pytest.mark.parametrize("name", ["fraction", "exchange_rate"])
def test_a_pool_that_takes_no_part_yet(name):
    def signal(values, **options):
        pool = pdgx.Pool(**POOLS["mobile"][0] | values)
        return pdgx.simulate(saturation_recovery(), pair(pools=[pool]), rf_model="hard", **options).signal

    assert_slopes(signal, {name: np.array(0.0)}, POOLS["mobile"][0], one_sided=[name])
