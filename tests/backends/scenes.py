"""A short sequence and a few voxels that between them use every term of the model."""

import functools

import numpy as np

from tests.physics.scenes import Script, cloud, tissues


@functools.cache
def echoes():
    """Two shots of a spin echo, whose 13 samples fill no block."""
    script = Script()
    for shot in range(2):
        script.excite(50, phase=shot)
        script.refocus(140, 6e-3, "z")
        script.read(13, phase=0.3)
    return script.sequence()


def phantom(convert=np.asarray, count=7):
    """Tissues with T2', diffusion and two coils; `convert` makes the arrays of another library."""
    plain = tissues(cloud(count, [0.02, 0.02, 0.001]), t2dash=0.03, diffusion=np.linspace(0, 3e-9, count))
    coils = np.exp(1j * np.arange(2 * count).reshape(2, count))
    return plain.replace(t1=convert(np.array(plain.t1)), b0=convert(np.array(plain.b0)), coils=convert(coils))
