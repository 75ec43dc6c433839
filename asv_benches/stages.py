"""Time per stage, peak memory and error."""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

import pdgx
from pdgx.clock import STAGES

from .inputs import PAPER, REFERENCE, best_time, brain, relative_error, sequence_file

_MODELS = {"profile": {}, "taps": PAPER, "local": {"rf_model": "local"}, "hard": {"rf_model": "hard"}}


def _flash(phantom, model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the estimated error", pdgx.PdgxWarning)  # the paper's settings miss it
        return pdgx.simulate(sequence_file("flash_128"), phantom, **_MODELS[model])


class Stages:
    params = (list(_MODELS), STAGES)
    param_names = ("model", "stage")
    timeout = 600

    def setup_cache(self):
        phantom = brain()
        runs = {model: [_flash(phantom, model).report.seconds for _ in range(6)] for model in _MODELS}
        return {model: min(each, key=lambda seconds: sum(seconds.values())) for model, each in runs.items()}

    def track_stage(self, seconds, model, stage):
        return seconds[model][stage]

    track_stage.unit = "seconds"


class Memory:
    params = (list(_MODELS),)
    param_names = ("model",)
    timeout = 600

    def peakmem_flash_128(self, model):
        _flash(brain(), model)


class KeptPlan:
    timeout = 600

    def track_run(self):
        phantom = brain()
        plan = pdgx.Plan(sequence_file("flash_128"), phantom)
        return best_time(lambda: plan.simulate(phantom))

    track_run.unit = "seconds"


class Errors:
    params = (sorted(path.stem for path in REFERENCE.glob("*.seq")), (1e-2, 1e-3, 1e-4))
    param_names = ("pair", "tolerance")
    timeout = 600

    def track_error(self, pair, tolerance):
        with np.load(REFERENCE / f"{pair}.npz") as stored:
            phantom = pdgx.Phantom(**{x: stored[x] for x in ("positions", "voxel_size", "pd", "t1", "t2", "b0", "b1")})
            signal = pdgx.simulate(sequence_file(pair), phantom, tolerance=tolerance).signal
            return relative_error(signal[:, 0], stored["signal_full"].sum(axis=0))

    track_error.unit = "relative error"


class BrainError:
    params = (("flash_128", "spiral", "epi_128", "rare"),)
    param_names = ("sequence",)
    timeout = 600

    def track_error(self, name):
        path, phantom = sequence_file(name), brain()
        exact = pdgx.simulate(path, phantom, tolerance=1e-5, interpolate=False)
        return relative_error(pdgx.simulate(path, phantom).signal, exact.signal)

    track_error.unit = "relative error"


class CommandLine:
    """`pdgx simulate` of flash_32 on the built-in head as a whole process, writing .npz and .png."""

    timeout = 600

    def _run(self, folder, **environment):
        command = [sys.executable, "-m", "pdgx", "simulate", sequence_file("flash_32"), "-q"]
        subprocess.run(command, cwd=folder, env=os.environ | environment, check=True)

    def track_warm(self):
        with tempfile.TemporaryDirectory() as folder:
            return best_time(lambda: self._run(folder), repeats=5)

    def track_first_run(self):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            self._run(folder, NUMBA_CACHE_DIR=folder)
            return time.perf_counter() - start

    track_warm.unit = track_first_run.unit = "seconds"
