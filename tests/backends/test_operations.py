"""Each hot operation of each back end against NumPy's in float64."""

import pytest

from pdgx.backends.select import select_backend
from tests.backends.inputs import LookUp, Pulse, Readout, Replay
from tests.backends.targets import AGREEMENT, error

CASES = {
    "rotate": Pulse("rotate"),
    "relax": Pulse("relax"),
    "relax one lane": Pulse("relax", lanes=1, steps=2),
    "look up": LookUp(),
    "look up, split": LookUp(relaxes=False, rows=2, columns=2),
    "replay": Replay(),
    "replay one lane": Replay(nodes=1, voxels=1),
    "readout": Readout(),
    "readout one row": Readout((1,), (1,), coils=1, voxels=1),
}


@pytest.mark.parametrize("dtype", AGREEMENT)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_operations_agree(target, case, dtype):
    backend = target.backend(dtype)
    with backend.scope():
        values = case(backend)
    assert target.holds(values)
    assert values.dtype == (backend.xp.float64 if isinstance(case, Pulse | LookUp) else backend.complex)
    assert error(values, case(select_backend("numpy", None, "float64"))) < AGREEMENT[dtype]
