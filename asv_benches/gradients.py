"""Gradients on Torch: the memory of the way back must stay bounded, and the errors follow the tolerance."""

import numpy as np

import pdgx
from pdgx import sequences

_FIELDS = ("pd", "t1", "t2", "t2dash", "diffusion", "b0", "b1", "coils")
_PULSE_FIELDS = ("amplitude", "phase", "samples")


def _random_tissues(voxels):
    random = np.random.default_rng(0)
    return pdgx.Phantom(
        random.uniform(-0.1, 0.1, (voxels, 3)) * [1, 1, 0],
        voxel_size=(2e-3, 2e-3, 10e-3),
        t1=random.uniform(0.6, 1.6, voxels),
        t2=random.uniform(0.05, 0.12, voxels),
        b1=random.uniform(0.9, 1.1, voxels),
    )


def _gradients(sequence, phantom, names, **options):
    """The gradients of a fixed random projection of the signal. `samples` are those of the last pulse's kind."""
    import torch

    pulses = sequence.pulses
    values = {"amplitude": pulses.amplitude, "phase": pulses.phase, "samples": pulses.shapes[pulses.shape[-1]].samples}
    leaves = {x: torch.tensor(values[x] if x in values else getattr(phantom, x), requires_grad=True) for x in names}
    sequence = sequence.with_pulses(pulses.shape == pulses.shape[-1], samples=leaves.get("samples"))
    sequence = sequence.with_pulses(amplitude=leaves.get("amplitude"), phase=leaves.get("phase"))
    phantom = phantom.replace(**{name: leaf for name, leaf in leaves.items() if name in _FIELDS})
    signal = pdgx.simulate(sequence, phantom, **options).signal
    weights = np.random.default_rng(0).normal(size=(*signal.shape, 2)).view(complex)[..., 0]
    (signal * torch.tensor(weights)).sum().real.backward()
    return {name: leaf.grad.resolve_conj().numpy() for name, leaf in leaves.items()}


class Backward:
    """A slice-selective FLASH of 16 samples a repetition, there and back. The first size is the process's floor."""

    params = (["16 x 16", "128 x 64", "512 x 64", "2048 x 64", "128 x 256", "128 x 1024"], ["t1 t2", "amplitude"])
    param_names = ("repetitions x voxels", "parameters")
    number = 1
    repeat = 1
    rounds = 1
    warmup_time = 0
    timeout = 1800

    def setup(self, size, parameters):
        repetitions, voxels = map(int, size.split(" x "))
        self.inputs = sequences.flash(matrix=16, repetitions=repetitions // 16), _random_tissues(voxels)
        _gradients(sequences.flash(matrix=2), _random_tissues(1), ["t1"])  # loads Torch and the planner's kernels

    def time_gradient(self, size, parameters):
        _gradients(*self.inputs, parameters.split())

    def peakmem_gradient(self, size, parameters):
        _gradients(*self.inputs, parameters.split())


class Exactness:
    """The relative error of one parameter's gradient at the default tolerance, against a run at 1e-7."""

    params = (["flash", "bssfp", "se_epi", "rare"], [*_FIELDS, *_PULSE_FIELDS])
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
        found, exact = (_gradients(sequence, phantom, [parameter], tolerance=x)[parameter] for x in (1e-3, 1e-7))
        return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
