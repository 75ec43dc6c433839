"""Derivatives: a step there and back beside a plain run and MRzero's step, its memory, and the errors."""

import importlib.util

import numpy as np

import pdgx
from pdgx import sequences

from .inputs import best_time, brain

_FIELDS = ("pd", "t1", "t2", "t2dash", "diffusion", "b0", "b1", "coils")
_OF_THE_SEQUENCE = ("amplitude", "phase", "samples", "frequency", "wait", "scale")


def _protocol(name, repetitions=1):
    """With slice profiles and 64 samples in each line. The fingerprinting train is a FISP of 500 pulses."""
    if name != "fingerprinting":
        return getattr(sequences, name)(matrix=64, repetitions=repetitions)
    shot = np.arange(500 * repetitions)
    train = sequences.flash(matrix=(64, 50), repetitions=10 * repetitions, rf_spoiling=0)
    return train.with_pulses(flip=5 + np.array([45, 55, 30, 40])[shot // 125 % 4] * np.sin(np.pi * (shot % 125) / 125))


def _small_brain():
    """Every second voxel along x and y: about 1,750."""
    whole = brain()
    even = (np.rint(whole.positions[:, :2] / whole.voxel_size[:2]) % 2 == 0).all(axis=1)
    return whole[even].replace(voxel_size=whole.voxel_size * [2, 2, 1])


def _derivatives(sequence, phantom, names, **options):
    """Of a random projection of the signal. `samples` are those of the last pulse's kind, `scale` of each lobe."""
    import torch

    pulses = sequence.pulses
    values = {name: getattr(pulses, name) for name in ("amplitude", "phase", "frequency")}
    values |= {"samples": pulses.shapes[pulses.shape[-1]].samples, "wait": np.zeros(len(pulses))}
    values |= {"scale": np.ones(len(sequence.lobes))} if "scale" in names else {}
    leaves = {x: torch.tensor(values[x] if x in values else getattr(phantom, x), requires_grad=True) for x in names}
    sequence = sequence.with_pulses(pulses.shape == pulses.shape[-1], samples=leaves.get("samples"))
    sequence = sequence.with_pulses(**{x: leaves.get(x) for x in ("amplitude", "phase", "frequency", "wait")})
    sequence = sequence.with_gradients(scale=leaves["scale"]) if "scale" in names else sequence
    phantom = phantom.replace(**{name: leaf for name, leaf in leaves.items() if name in _FIELDS})
    signal = pdgx.simulate(sequence, phantom, **options).signal
    weights = np.random.default_rng(0).normal(size=(*signal.shape, 2)).view(complex)[..., 0]
    (signal * torch.tensor(weights)).sum().real.backward()
    return {name: leaf.grad.resolve_conj().numpy() for name, leaf in leaves.items()}


def _run(sequence, phantom, parameters):
    if parameters == "none":
        pdgx.simulate(sequence, phantom)
    else:
        _derivatives(sequence, phantom, parameters.split())


def _errors(found, exact):
    return {name: float(np.linalg.norm(found[name] - exact[name]) / np.linalg.norm(exact[name])) for name in exact}


class Step:
    """Planning included. Without parameters it is the plain run."""

    params = (["flash", "rare", "fingerprinting"], ["none", "amplitude phase", "t1 t2", "wait"])
    param_names = ("protocol", "parameters")
    unit = "seconds"
    timeout = 600

    def track_seconds(self, protocol, parameters):
        sequence, phantom = _protocol(protocol), _small_brain()
        return best_time(lambda: _run(sequence, phantom, parameters))


class PlannedStep:
    """A later step of an optimisation through a `Plan`. Each step moves the parameters by about 0.3%."""

    params = (Step.params[0], Step.params[1][1:3])
    param_names = Step.param_names
    unit = "seconds"
    timeout = 600

    def track_seconds(self, protocol, parameters):
        import torch

        sequence, phantom, random, plans = _protocol(protocol), _small_brain(), np.random.default_rng(0), []
        owner = phantom if parameters == "t1 t2" else sequence.pulses

        def step():
            values = {name: getattr(owner, name) for name in parameters.split()}
            moved = {
                name: torch.tensor(x * random.normal(1, 0.003, x.shape), requires_grad=True)
                for name, x in values.items()
            }
            played, tissue = (
                (None, phantom.replace(**moved)) if owner is phantom else (sequence.with_pulses(**moved), phantom)
            )
            if not plans:
                plans.append(pdgx.Plan(played or sequence, tissue))
            plans[0].simulate(tissue, sequence=played).signal.abs().square().sum().backward()

        step()
        return best_time(step)


class SmallStep:
    """As `Step`, on some of the voxels. Such runs are planned more finely, and interpolate less or not at all."""

    params = (Step.params[0], [4, 250], Step.params[1][:3])
    param_names = ("protocol", "voxels", "parameters")
    unit = "seconds"
    timeout = 600

    def track_seconds(self, protocol, voxels, parameters):
        sequence, phantom = _protocol(protocol), _small_brain()[np.linspace(200, 1500, voxels).astype(int)]
        return best_time(lambda: _run(sequence, phantom, parameters))


class MrzeroStep:
    """The same in every flip angle and phase, with hard pulses and the thresholds of `against_mrzero`."""

    params = Step.params[:1]
    param_names = ("protocol",)
    unit = "seconds"
    timeout = 1800

    def setup(self, protocol):
        if importlib.util.find_spec("MRzeroCore") is None:
            raise NotImplementedError

    def track_seconds(self, protocol):
        import MRzeroCore as mrzero
        import torch

        phantom = _small_brain()
        maps = (
            phantom.pd,
            phantom.t1,
            phantom.t2,
            phantom.t2dash,
            phantom.diffusion * 1e9,
            phantom.b0,
            phantom.b1.real,
        )
        shape = {"voxel_size": phantom.voxel_size.tolist(), "voxel_shape": "box"}
        data = mrzero.CustomVoxelPhantom(phantom.positions.tolist(), *(x.tolist() for x in maps), **shape).build()
        _protocol(protocol).save("step.seq")
        sequence = mrzero.Sequence.import_file("step.seq")
        for pulse in (repetition.pulse for repetition in sequence):
            pulse.angle, pulse.phase = (torch.as_tensor(x).clone().requires_grad_() for x in (pulse.angle, pulse.phase))

        def step():
            graph = mrzero.compute_graph(sequence, data, 300, 1e-4)
            mrzero.execute_graph(
                graph, sequence, data, 1e-3, 1e-3, print_progress=False
            ).abs().square().sum().backward()

        return best_time(step, repeats=2)


class Memory:
    """Of the whole process, with Torch loaded for the plain run too."""

    params = (Step.params[0], [1, 10], Step.params[1][:3])
    param_names = ("protocol", "repetitions", "parameters")
    timeout = 1800

    def setup(self, protocol, repetitions, parameters):
        self.inputs = _protocol(protocol, repetitions), _small_brain()
        _derivatives(sequences.flash(matrix=2), self.inputs[1][:1], ["t1"])

    def peakmem_step(self, protocol, repetitions, parameters):
        _run(*self.inputs, parameters)


class InterpolatedExactness:
    """The relative error of each derivative on the small brain, against a run that replays every voxel."""

    params = (["flash", "rare"], ["amplitude", "phase", "t1", "t2"])
    param_names = ("protocol", "parameter")
    unit = "relative error"
    timeout = 600

    def track_error(self, protocol, parameter):
        inputs = _protocol(protocol), _small_brain(), [parameter]
        return _errors(_derivatives(*inputs), _derivatives(*inputs, interpolate=False))[parameter]


class Exactness:
    """The relative error of one parameter's derivative at the default tolerance, against a run at 1e-7."""

    params = (["flash", "bssfp", "se_epi", "rare"], [*_FIELDS, *_OF_THE_SEQUENCE])
    param_names = ("protocol", "parameter")
    unit = "relative error"
    timeout = 300

    def track_error(self, protocol, parameter):
        phantom = pdgx.Phantom(  # white matter, grey matter, CSF and fat
            [[0.010, -0.014, 0.0], [-0.022, 0.006, 0.001], [0.002, 0.021, -0.0005], [0.017, 0.009, 0.0]],
            voxel_size=(2e-3, 2e-3, 8e-3),
            pd=[0.7, 0.8, 1.0, 0.9],
            t1=[0.83, 1.55, 4.16, 0.37],
            t2=[0.075, 0.09, 1.65, 0.125],
            t2dash=0.05,
            diffusion=[0.7e-9, 0.8e-9, 3e-9, 0.1e-9],
            b0=[9.0, -27.0, 41.0, 5.0],
            chemical_shift=[0.0, 0.0, 0.0, -3.4],
            b1=[1.0, 0.85, 1.15, 0.95 + 0j],
            coils=[[1.0, 0.5j, -0.8, 0.6 - 0.6j]],
        )
        sequence = getattr(sequences, protocol)(matrix=32)
        return _errors(*(_derivatives(sequence, phantom, [parameter], tolerance=x) for x in (1e-3, 1e-7)))[parameter]
