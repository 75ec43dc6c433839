"""Fitted nodes against the Fourier transform of a Gaussian."""

import numpy as np

from pdgx.voxels.fitted_nodes import fit_nodes
from pdgx.voxels.nodes import Nodes
from pdgx.voxels.shape import VoxelShape

ALONG_Z = np.array([False, False, True])
WHOLE = Nodes(VoxelShape(np.eye(3), np.ones(3), np.zeros(3, bool)), ALONG_Z, (120,))
WAVES = np.array([[0, 0, 0.0], [0, 0, 3.0]])


def gaussians(nodes, width, centre):
    return np.exp(-(((nodes.offsets[:, 2] - centre[:, None]) / width[:, None]) ** 2) / 2)


def test_a_few_nodes_integrate_other_profiles_of_the_family():
    random = np.random.default_rng(0)
    seen = gaussians(WHOLE, random.uniform(0.03, 0.06, 400), random.uniform(0.09, 0.11, 400))
    gram = seen.T @ seen + 1e-12 * np.eye(len(WHOLE))
    nodes = fit_nodes(WHOLE, WAVES, np.array([gram, gram], complex), 1e-5, 60)
    assert len(nodes) <= 14
    assert np.all(np.diff(nodes.errors) <= 0)

    width, centre = random.uniform(0.03, 0.06, 50), random.uniform(0.09, 0.11, 50)
    cycles = np.array([0.0, 0.2, 3.0])
    exact = (
        np.sqrt(2 * np.pi)
        * width
        * np.exp(2j * np.pi * np.outer(cycles, centre) - 2 * np.outer(np.pi * cycles, width) ** 2)
    )

    def worst(some):
        return np.abs(some.weights(np.outer(cycles, ALONG_Z)) @ gaussians(some, width, centre).T - exact).max()

    assert worst(nodes) < 1e-5 < worst(nodes.within(1e-2)) < 1e-2
    assert worst(Nodes(WHOLE.geometry, ALONG_Z, (len(nodes),))) > 1e-2
