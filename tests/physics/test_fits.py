"""What is fitted to a scan's own signal: nodes, kernels and skeletons, each against a reference that fits nothing."""

import numpy as np
import pytest

import pdgx
from pdgx import sequences
from pdgx.planning import trial
from pdgx.sequences._builder import Adc
from pdgx.sequences._gradients import trapezoids
from pdgx.validation import bloch_signal
from pdgx.voxels.fitted_nodes import FittedNodes
from tests.physics import phase_graph
from tests.physics.scenes import Script, error
from tests.physics.test_long_scans import CSF, assert_honest, plans  # noqa: F401

THIN = (1e-9, 1e-9, 1e-2)


def row_of_voxels(count, size=1e-3, **fields):
    return pdgx.Phantom(np.outer(np.arange(count), [0, 1e-3, 0]), voxel_size=size, **fields)


def test_fitted_nodes_serve_a_train_of_refocusing_pulses(plans, monkeypatch):  # noqa: F811
    monkeypatch.setattr("pdgx.planning.cost.SPENT_ON_A_FIT", -1e4)
    random, sequence = np.random.default_rng(0), sequences.rare(matrix=(4, 16), echoes=16, te=0.012)
    ranges = {"t1": (0.6, 3.0), "t2": (0.06, 0.5), "b0": (-40, 40), "b1": (0.8, 1.15)}
    phantom = row_of_voxels(48, THIN, **{name: random.uniform(*x, 48) for name, x in ranges.items()})
    result = pdgx.simulate(sequence, phantom)
    assert isinstance(nodes := plans[0].nodes, FittedNodes)
    assert result.report.sizes["nodes"] == len(nodes) < 0.7 * len(nodes.whole)
    assert_honest(result, bloch_signal(sequence, phantom, isochromats=(1, 1, 600)))


def test_both_sides_of_a_balanced_echo_are_fitted_together():
    """Each alone holds the stop bands' oscillation, which would take several times the support."""
    count, steps, tr, lines, script = 500, 110, 4e-3, 448, Script()
    flips = np.minimum(np.arange(1, steps + 1) / 10, 1) * 50
    for step, flip in enumerate(flips):
        script.kick(flip, np.pi * step)
        script.wait_until((step + 0.5) * tr - 1e-5)
        script.block(Adc(3, 1e-5, phase=np.pi * step))
        script.wait_until((step + 1) * tr)
    random = np.random.default_rng(0)
    b0, b1 = random.uniform(-20, 20, count), random.uniform(0.8, 1.15, count)
    result = pdgx.simulate(script.sequence(), row_of_voxels(count, b0=b0, b1=b1, t2dash=0.3, **CSF), rf_model="hard")
    assert result.report.sizes["replayed_voxels"] < 120

    # At the middle samples all dephasing times are multiples of half a repetition, so these lines are a Lorentzian.
    delays, offsets = np.fft.fftfreq(lines, 1 / lines) * tr / 2, np.fft.fftfreq(lines, tr / 2)
    shares = np.fft.ifft(np.exp(-np.abs(delays) / 0.3)).real
    half = np.exp(tr / 2 * (2j * np.pi * (b0[:, None] + offsets) - 1 / CSF["t2"]))
    across, z, expected = np.zeros(half.shape, complex), np.ones(half.shape), []
    for step, flip in enumerate(np.radians(flips)):
        cosine, sine = np.cos(flip * b1[:, None]), np.sin(flip * b1[:, None]) * (-1) ** step
        across, z = across.real + 1j * (cosine * across.imag - sine * z), sine * across.imag + cosine * z
        expected.append(np.conj(1j * np.sum((across * half) @ shares)) * (-1) ** step)
        across, z = across * half**2, 1 + (z - 1) * np.exp(-tr / CSF["t1"])
    assert error(result.signal[1::3, 0], expected) <= 1e-3


def test_a_kernel_narrows_along_the_one_feature_that_oscillates():
    count, random, scan = 1500, np.random.default_rng(0), (np.full(60, 70), np.zeros(60), np.full(60, 0.005))
    fields = {
        "t1": random.uniform(3.5, 4.5, count),
        "t2": random.uniform(1.5, 2, count),
        "b1": random.uniform(0.6, 1.4, count),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pdgx.planning.cost.SUPPORT_PER_SECOND", 1e12)
        patch.setattr("pdgx.planning.cost.WORTH_INTERPOLATING", 0.0)
        result = pdgx.simulate(phase_graph.fisp(*scan), row_of_voxels(count, **fields), rf_model="hard")
    assert result.report.sizes["replayed_voxels"] < 200
    assert error(result.signal[:, 0], phase_graph.extended_phase_graph(*scan, **fields, orders=60).sum(axis=1)) <= 1e-3


def test_slices_of_a_stack_share_their_limits(monkeypatch):
    built, build = [], trial.Trials.build
    monkeypatch.setattr(trial.Trials, "build", lambda *given: built.append(1) or build(*given))
    places = np.array([-0.012, -0.004, 0.004, 0.012])
    sequence = sequences.flash(matrix=(4, 10), flip=40, slice_positions=places)
    phantom = pdgx.Phantom(
        np.outer(places, [1, 2, 1]), voxel_size=(1e-9, 1e-9, 4e-3), t1=[0.5, 1, 2, 4], t2=[0.05, 0.1, 0.3, 1]
    )
    result = pdgx.simulate(sequence, phantom)
    assert result.report.sizes["regions"] == 4
    assert len(built) < 2 * 4
    assert_honest(result, bloch_signal(sequence, phantom))


def test_a_loop_gets_the_nodes_that_the_late_steps_need(plans):  # noqa: F811
    sequence = sequences.bssfp(matrix=(4, 1500), flip=40)
    phantom = row_of_voxels(2, THIN, b0=[5, -20], b1=[0.9, 1.1], coils=np.eye(2), **CSF)
    result = pdgx.simulate(sequence, phantom)
    assert plans[0].graph.layers < 150
    assert_honest(result, bloch_signal(sequence, phantom, isochromats=(1, 1, 1500)))


@pytest.mark.filterwarnings("ignore:the estimated error")
def test_a_cap_keeps_the_pathways_that_will_pass_the_centre(monkeypatch):
    """The reference divides the voxels into spins, which `test_long_scans.py` holds against isochromats."""
    script = Script()
    for shot in range(50):
        script.kick(12, phase := np.radians(117) * shot * (shot + 1) / 2 % (2 * np.pi))
        spoke = np.array([np.cos(2.399963 * shot), np.sin(2.399963 * shot), 0])
        script.block(*trapezoids(-100 * spoke, 1e-3))
        script.block(*trapezoids(200 * spoke, 1e-3), Adc(24, 4e-5, phase=phase))
        script.block(*trapezoids(100 * spoke + [0, 0, 1000], 2e-3))
    x, y = np.indices((18, 18)) - 8.5
    sequence, inside = script.sequence(), 1.0 * (np.hypot(x, y) < 8.6)
    phantom = pdgx.Phantom.from_maps(inside, voxel_size=(8e-3, 8e-3, 1e-3), voxel_shape="box", t1=1.0, t2=0.02)
    expected = pdgx.simulate(sequence, phantom, rf_model="hard").signal
    monkeypatch.setattr("pdgx.planning.cost.COSTLY_SPINS", 0.0)
    monkeypatch.setattr("pdgx.planning.cost.COSTLY_STATES", 40_000)
    ahead = pdgx.simulate(sequence, phantom, rf_model="hard")
    monkeypatch.setattr("pdgx.signal.envelope.Envelope.sweeps", lambda *_: None)
    blind = pdgx.simulate(sequence, phantom, rf_model="hard")
    assert error(ahead.signal, expected) < 0.5 * error(blind.signal, expected)
    assert_honest(ahead, expected, 1e-2)
