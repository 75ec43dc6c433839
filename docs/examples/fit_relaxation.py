"""Fit T1 and T2 to a slice-selective spin echo train, with and without the slice profile.

    python docs/examples/fit_relaxation.py [--echoes 16] [--t1 0.83] [--t2 0.075]

The data come from isochromats. At the edges of the slice the refocusing pulses fall short of 180°, and stimulated
echoes prolong the train. Hard pulses have no such edges, so they explain it with a longer T2.
"""

import argparse

import numpy as np
import torch

import pdgx
from pdgx import sequences
from pdgx.validation import bloch_signal

GUESS = (1.5, 0.15)  # T1 and T2 in s


def voxel(t1, t2):
    """Twice as high as the slice, so that it holds the whole profile."""
    return pdgx.Phantom([0.0, 0.0, 0.0], voxel_size=(2e-3, 2e-3, 10e-3), t1=t1, t2=t2)


def fit(sequence, data, rf_model):
    """T1 and T2 in s, and the relative residual."""
    data = torch.tensor(data / np.linalg.norm(data)).ravel()
    logarithms = torch.tensor(GUESS, dtype=torch.float64).log().requires_grad_()
    optimiser = torch.optim.LBFGS([logarithms], max_iter=30, tolerance_grad=1e-4, line_search_fn="strong_wolfe")

    def misfit():
        signal = pdgx.simulate(sequence, voxel(*logarithms.exp()), rf_model=rf_model, dtype="float64").signal.ravel()
        density = torch.vdot(signal, data) / torch.vdot(signal, signal)  # the best scale has a closed form
        return torch.linalg.norm(density * signal - data)

    def step():
        optimiser.zero_grad()
        loss = 100 * misfit() ** 2
        loss.backward()
        return loss

    optimiser.step(step)
    with torch.no_grad():
        return *logarithms.exp().tolist(), misfit().item()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--echoes", type=int, default=16)
    parser.add_argument("--t1", type=float, default=0.83, help="in s")
    parser.add_argument("--t2", type=float, default=0.075, help="in s")
    arguments = parser.parse_args(argv)
    # Two trains: the second starts from what T1 has brought back.
    echoes = arguments.echoes
    sequence = sequences.rare(matrix=(2, 2 * echoes), echoes=echoes, refocusing_flip=180, echo_spacing=12e-3, tr=0.8)
    data = bloch_signal(sequence, voxel(arguments.t1, arguments.t2))
    print(f"truth    T1 {1e3 * arguments.t1:4.0f} ms  T2 {1e3 * arguments.t2:5.1f} ms")
    fits = {model: fit(sequence, data, model) for model in ("profile", "hard")}
    for model, (t1, t2, residual) in fits.items():
        print(f"{model:8} T1 {1e3 * t1:4.0f} ms  T2 {1e3 * t2:5.1f} ms  residual {residual:.2%}")
    return fits


if __name__ == "__main__":
    main()
