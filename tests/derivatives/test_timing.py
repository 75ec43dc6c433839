"""Derivatives in waits, gradients and offsets match finite differences, also where states are merged."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

import pdgx
from pdgx import sequences
from pdgx.validation import bloch_signal
from tests.derivatives.differences import assert_slopes, echoes, pair, probe
from tests.physics.scenes import Script, error, spins, tissues, voxel

LOSSY = {"t2dash": 0.03, "diffusion": [1e-9, 3e-9]}
TENSOR = np.array([[2.0, 0.5, -0.4], [0.5, 1.0, 0.3], [-0.4, 0.3, 3.0]]) * 1e-9
each_model = pytest.mark.parametrize("model", ["hard", "local", "profile", "taps"])


def steady(count=6, moment=1000.0):
    """Equal intervals and moments, so that many pathways share each state."""
    script = Script()
    for flip in np.linspace(40, 80, count):
        script.kick(flip, 0.01 * flip)
        script.delay(1e-3)
        script.read(3, 0.032)
        script.dephase(moment)
    return script.sequence()


def waits(sequence, phantom, **physics):
    def signal(values, **options):
        changed = sequence.with_pulses(wait=values["pulses"]).with_readouts(wait=values["readouts"])
        return pdgx.simulate(changed, phantom, **physics, **options).signal

    values = {"pulses": np.full(len(sequence.pulses), 1e-3), "readouts": np.full(len(sequence.readouts), 5e-4)}
    return signal, values, {"pulses": 1e-3, "readouts": 1e-3}


@each_model
def test_waits(model):
    assert_slopes(*waits(echoes(), pair(**LOSSY), rf_model=model))


@pytest.mark.parametrize("phantom", [pair(**LOSSY), spins(t1=0.5, t2=0.1, b0=35.0)], ids=["tissue", "all merged"])
def test_waits_that_would_part_merged_states(phantom):
    assert_slopes(*waits(steady(), phantom, rf_relaxation=False))


def test_a_wait_that_has_no_length_yet():
    def signal(values, **options):
        return pdgx.simulate(echoes().with_pulses(wait=values["wait"]), pair(**LOSSY), **options).signal

    assert_slopes(signal, {"wait": np.zeros(3)}, {"wait": 1e-4}, one_sided=["wait"])


def lobes(sequence, phantom, chosen=slice(None), scale=0.02, **physics):
    def signal(values, **options):
        return pdgx.simulate(sequence.with_gradients(chosen, **values), phantom, **physics, **options).signal

    return signal, {"scale": np.ones(len(sequence.lobes.axis[chosen]))}, {"scale": scale}


@pytest.mark.parametrize("model", ["hard", "local", "profile"])
def test_every_lobe(model):
    assert_slopes(*lobes(echoes(), pair(**LOSSY), rf_model=model))


def test_crushers_with_taps():
    assert_slopes(*lobes(echoes(), pair(), echoes().lobes.area > 2900, rf_model="taps"))


def test_a_spoiler_of_whole_cycles_across_the_voxel():
    """What it hides has no signal, and all of the derivative."""
    script = Script()
    script.kick(90)
    script.dephase(1000.0)
    script.sample()
    script.kick(1)
    script.sample()
    assert_slopes(*lobes(script.sequence(), voxel(voxel_size=2e-3), rf_model="hard"))


@pytest.mark.parametrize("diffusion", [3e-9, np.array([TENSOR])], ids=["isotropic", "tensor"])
def test_diffusion_of_merged_states(diffusion):
    """At the origin and in a point, only diffusion tells the pathways' k."""
    phantom = spins(t1=1.0, t2=0.3).replace(positions=[0.0, 0.0, 0.0], diffusion=diffusion)
    assert_slopes(*lobes(steady(5, 2e4), phantom, scale=0.3, rf_model="hard"))


def test_a_waveform_with_its_area_held_and_waits_around_it():
    train, phantom = echoes(), pair(diffusion=3e-9)

    def signal(values, **options):
        changed = train.with_pulses(1, wait=values["wait"])
        changed = changed.with_gradients(changed.lobes.area > 2900, samples=values["samples"], area=values["area"])
        return pdgx.simulate(changed.with_readouts(wait=values["wait"]), phantom, **options).signal

    values = {"samples": np.array([1.0, 3.0, 0.5]), "area": np.full(4, 2e4), "wait": np.array(1e-3)}
    assert_slopes(signal, values, {"samples": 1.0, "area": 30.0, "wait": 1e-3})


@each_model
def test_frequencies_and_phases(model):
    def signal(values, **options):
        changed = (
            echoes().with_pulses(frequency=values["rf"]).with_readouts(phase=values["phase"], frequency=values["adc"])
        )
        return pdgx.simulate(changed, pair(), rf_model=model, **options).signal

    values = {"rf": np.array([0.0, 100.0, 100.0]), "phase": np.zeros(2), "adc": np.array([0.0, 300.0])}
    assert_slopes(signal, values, {"rf": 100.0, "phase": 1.0, "adc": 100.0})


def raster(selective):
    """Three block pulses with two samples after each."""
    random, step = np.random.default_rng(0), np.arange(27)
    b1 = np.where(step % 9 < 4, 600.0, 0.0) * np.exp(1j * (step // 9))
    gradients = random.normal(0, 3e5, (27, 3)) * (step % 9 >= 4)[:, None] + np.outer(
        step % 9 < 4, [0, 0, 2e5 * selective]
    )
    return b1, {"gradients": gradients, "dt": np.full(27, 1e-4), "adc_phase": np.zeros(27)}, np.isin(step % 9, [6, 7])


@pytest.mark.parametrize(("model", "selective"), [("hard", True), ("profile", False), ("profile", True)])
def test_the_arrays_of_a_raster(model, selective):
    (b1, values, adc), phantom = raster(selective), pair(t2=0.01, t2dash=0.005, diffusion=3e-9, voxel_size=3e-3)
    adc[19] = not selective  # a sample during a pulse

    def signal(values, **options):
        return pdgx.simulate(
            pdgx.sequence_from_arrays(b1, adc=adc, **values), phantom, rf_model=model, **options
        ).signal

    assert_slopes(signal, values, {"gradients": 1e5, "dt": 1e-4, "adc_phase": 1.0})


def test_one_time_step_for_all_against_differences_of_isochromats():
    (b1, values, adc), phantom = raster(True), pair(t2=0.01)

    def sequence(values):
        return pdgx.sequence_from_arrays(b1, values["gradients"], adc, values["dt"])

    assert_slopes(
        lambda values, **options: pdgx.simulate(sequence(values), phantom, **options).signal,
        {"gradients": values["gradients"], "dt": np.array(1e-4)},
        {"gradients": 3e4, "dt": 3e-5},
        reference=lambda values: bloch_signal(sequence(values), phantom),
    )


def test_each_voxels_own_signal():
    def signal(values, **options):
        changed = steady().with_pulses(flip=values["flip"], wait=values["wait"]).with_readouts(frequency=values["adc"])
        return pdgx.voxel_signals(changed, pair(t2=values["t2"], t2dash=0.03), **options)

    values = {"flip": np.full(6, 50.0), "wait": np.full(6, 1e-3), "adc": np.zeros(6), "t2": np.array([0.05, 0.1])}
    assert_slopes(signal, values, {"flip": 20.0, "wait": 1e-3, "adc": 100.0, "t2": 0.05})


def test_autograd_of_the_plain_operations_gives_the_same():
    signal, values, scales = waits(echoes([150.0]), pair(**LOSSY), backend="torch")
    assert_slopes(
        signal, values, scales, reference=lambda x: waits(echoes([150.0]), pair(**LOSSY))[0](x, tolerance=1e-8)
    )


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"motion": pdgx.Motion([0, 1], shift=[[0, 0, 0], [1e-3, 0, 0]])}, {}, "no derivatives with motion"),
        ({"pools": [pdgx.Pool(0.1, 1.0, 0.01)]}, {}, "no derivatives with pools"),
        ({}, {"concomitant": True}, "no derivatives with concomitant fields"),
        ({}, {"rf_model": "taps"}, "no derivative in a gradient under a pulse"),
    ],
)
def test_what_is_not_offered_is_refused(fields, options, message):
    sequence = sequences.flash(matrix=2).with_gradients(scale=torch.ones((), requires_grad=True))
    with pytest.raises(pdgx.PdgxError, match=message):
        pdgx.simulate(sequence, tissues([[0, 0, 0]]).replace(**fields), **options)


def wandering(count, scatter=3e-3):
    """FISP with random waits, as a function of them."""
    train = sequences.flash(matrix=(2, 1), repetitions=count, flip=40, rf_spoiling=0, hard_pulses=True)

    def signal(values, **options):
        phantom = voxel(t1=1.0, t2=0.08, t2dash=0.03)
        return pdgx.simulate(train.with_pulses(**values), phantom, rf_model="hard", **options).signal

    return signal, {"wait": 1e-3 + np.random.default_rng(0).uniform(0, scatter, count)}, {"wait": 1e-4}


def test_a_short_train_of_wandering_intervals_with_t2dash():
    assert_slopes(*wandering(9), tolerance=1e-3)


@pytest.mark.parametrize(("scatter", "within"), [(3e-3, 0.1), (1e-4, 1e-3)], ids=["echoes in reach", "none"])
def test_frequency_nodes_warn_where_they_blur_an_echo(scatter, within, monkeypatch):
    signal, values, _ = wandering(9, scatter)

    def derivative():
        wait = torch.tensor(values["wait"], requires_grad=True)
        found = signal({"wait": wait})
        return torch.autograd.grad((found * torch.tensor(probe(found.shape))).sum().real, wait)[0]

    exact = derivative()
    monkeypatch.setattr("pdgx.planning.irregular._MOST_VALUES", 1)
    with pytest.warns(pdgx.PdgxWarning, match="derivatives in waits") if within > 0.01 else nullcontext():
        assert 0 < error(derivative(), exact) < within


def test_the_receivers_phase_alone():
    def signal(values, **options):
        return pdgx.simulate(echoes().with_readouts(**values), pair(), **options).signal

    assert_slopes(signal, {"phase": np.zeros(2)}, {"phase": 1.0})
