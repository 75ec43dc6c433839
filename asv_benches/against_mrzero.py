"""From file to signal in a warm process, beside MRzero's hard-pulse run of the same file and phantom."""

import functools
import importlib.util
import warnings

import pdgx

from .inputs import PAPER, best_time, brain, sequence_file

_WORK = {
    "flash_128": ("flash_128", {}),
    "flash_128, hard": ("flash_128", {"rf_model": "hard"}),
    "flash_128, taps as in the paper": ("flash_128", PAPER),
    "flash_128, every voxel replayed": ("flash_128", {"interpolate": False}),
    "flash_128, torch": ("flash_128", {"backend": "torch", "device": "cpu"}),
    "flash_128, numpy": ("flash_128", {"backend": "numpy"}),
    "spiral": ("spiral", {}),
    "epi_128": ("epi_128", {}),
    "rare": ("rare", {}),
}


def _mrzero_seconds(name, phantom):
    import MRzeroCore as mrzero

    maps = (phantom.pd, phantom.t1, phantom.t2, phantom.t2dash, phantom.diffusion * 1e9, phantom.b0, phantom.b1.real)
    data = mrzero.CustomVoxelPhantom(
        phantom.positions.tolist(),
        *(values.tolist() for values in maps),
        voxel_size=phantom.voxel_size.tolist(),
        voxel_shape="box",
    ).build()
    path = sequence_file(name)

    def run():
        sequence = mrzero.Sequence.import_file(path)
        graph = mrzero.compute_graph(sequence, data, 300, 1e-4)
        mrzero.execute_graph(graph, sequence, data, 1e-3, 1e-3, print_progress=False)

    return best_time(run, repeats=3)


class AgainstMrzero:
    params = (list(_WORK),)
    param_names = ("work",)
    timeout = 1800

    def setup_cache(self):
        """Seconds for pdgx and for MRzero; NaN where Torch or MRzero is not installed."""
        warnings.filterwarnings("ignore", "the estimated error", pdgx.PdgxWarning)  # the paper's settings miss it
        phantom, ours, theirs = brain(), {}, {}
        for work, (name, options) in _WORK.items():
            possible = options.get("backend") != "torch" or importlib.util.find_spec("torch")
            run = functools.partial(pdgx.simulate, sequence_file(name), phantom, **options)
            ours[work] = best_time(run) if possible else float("nan")
        for name in dict(_WORK.values()):
            theirs[name] = _mrzero_seconds(name, phantom) if importlib.util.find_spec("MRzeroCore") else float("nan")
        return {work: (ours[work], theirs[name]) for work, (name, _) in _WORK.items()}

    def track_pdgx(self, seconds, work):
        return seconds[work][0]

    def track_mrzero(self, seconds, work):
        return seconds[work][1]

    def track_times_faster(self, seconds, work):
        return seconds[work][1] / seconds[work][0]

    track_pdgx.unit = track_mrzero.unit = "seconds"
    track_times_faster.unit = "ratio"
