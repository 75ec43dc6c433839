"""Full-size protocols, each in a process of its own. They need ../shared/protocols/make.py, and pypulseq to run it."""

import json
import re
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pdgx
from pdgx import sequences

from .against_mrzero import mrzero_seconds
from .inputs import SHARED, roughened

_IN_PLANE = "spiral radial_rewound dti dess bssfp cine_flash cine_bssfp mrf_fixed_tr mrf cest radial"
_VOLUMES = "multislice_gre multislice_tse multislice_dti fmri sms_epi gre3d afi space mprage ute3d zte"
_POOLS = [  # amide, guanidinium, the relayed Overhauser effect, and bound protons
    pdgx.Pool(1e-3, 1.3, 0.1, 3.5, 30),
    pdgx.Pool(3e-4, 1.3, 0.17, 2.0, 1100),
    pdgx.Pool(5e-3, 1.3, 5e-3, -3.5, 16),
    pdgx.Pool(0.1, 1.0, 1e-5, 0.0, 25, "super_lorentzian"),
]
_CASES = {
    **{name: (name, lambda: "head") for name in _IN_PLANE.split()},
    **{name: (name, lambda: "head3d") for name in _VOLUMES.split()},
    "mprage, 1 mm": ("mprage", lambda: roughened(pdgx.head_phantom((256, 256, 256)), ("b0", "b1"), 0.01)),
    "cest, with pools": ("cest", lambda: pdgx.read_phantom("head").replace(pools=_POOLS)),
    "fmri, moving": ("fmri", lambda: pdgx.read_phantom("head3d").replace(motion=_realigned())),
}


def _realigned():
    return pdgx.read_motion(SHARED / "samples" / "motion" / "mcflirt.par", tr=2.2)


def measure(case, path):
    """From file to signal, after small runs that load the kernels."""
    phantom = _CASES[case][1]()
    for protocol in (sequences.flash, sequences.spiral):
        pdgx.simulate(protocol(), "head")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdgx.PdgxWarning)  # a missed tolerance shows in the estimate
        start = time.perf_counter()
        report = pdgx.simulate(path, phantom, progress=False).report
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return {"seconds": time.perf_counter() - start, "bytes": 1024 * int(peak), "estimate": report.error_estimate}


class Protocols:
    params = (list(_CASES),)
    param_names = ("protocol",)
    timeout = 3600

    def setup_cache(self):
        if not (script := SHARED / "protocols" / "make.py").is_file():
            return {}
        makers, found = runpy.run_path(str(script))["PROTOCOLS"], {}
        for case, (name, _) in _CASES.items():
            if not (path := Path(f"{name}.seq").resolve()).exists():
                makers[name]().write(str(path))
            command = [sys.executable, "-m", "asv_benches.protocols", case, str(path)]
            found[case] = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
        return found

    def setup(self, found, protocol):
        if not found:
            raise NotImplementedError("the protocols are not there")  # asv skips on this here, but not in setup_cache

    def track_time(self, found, protocol):
        return found[protocol]["seconds"]

    def track_peak_memory(self, found, protocol):
        return found[protocol]["bytes"]

    def track_estimate(self, found, protocol):
        return found[protocol]["estimate"]

    track_time.unit, track_peak_memory.unit, track_estimate.unit = "seconds", "bytes", "relative error"


if __name__ == "__main__":
    case, path, *peer = sys.argv[1:]  # a third argument times MRzero instead
    print(json.dumps(mrzero_seconds(path, pdgx.read_phantom(_CASES[case][1]())) if peer else measure(case, path)))
