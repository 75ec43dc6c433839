"""Each hot operation of each back end against NumPy's in float64."""

import functools

import pytest

from pdgx.backends.select import select_backend
from tests.backends.inputs import LookUp, Pulse, Readout, Replay, SumTerms, Transitions
from tests.backends.targets import AGREEMENT, error

CASES = {
    "rotate": Pulse("rotate"),
    "relax": Pulse("relax"),
    "relax one lane": Pulse("relax", lanes=1, steps=2),
    "look up": LookUp(),
    "look up, split": LookUp(relaxes=False, rows=2, columns=2),
    "transitions": Transitions(Pulse("", lanes=19)),
    "transitions in single precision": Transitions(Pulse("", lanes=19), single=True),
    "transitions of few voxels, split": Transitions(Pulse("", lanes=3), relaxes=False),
    "transitions from a bank": Transitions(LookUp(lanes=19)),
    "replay": Replay(),
    "replay tensors, in three calls": Replay(cuts=(1, 2), tensors=True, nodes=2, voxels=17),
    "replay one lane": Replay((2, 5), (0, 1, 1), nodes=1, voxels=1, incoming=1),
    "replay many nodes": Replay((4, 7), (0, 1, 1), degree=5, nodes=53, voxels=2, incoming=9),
    "sum terms": SumTerms(),
    "sum terms, tensors": SumTerms(rows=3, voxels=1, tensors=True),
    "readout": Readout(),
    "readout, tensors": Readout(((2,), (3,)), (5, 41), coils=1, voxels=530, tensors=True),
    "readout one row": Readout(((1,),), (1,), coils=1, voxels=1),
    "listed spectrum": Readout(coils=2, widths=(1, 1, 1)),
    "gridded spectrum": Readout(((2,), (1, 2)), (3, 9), coils=1, voxels=5, tensors=True, widths=(2, 4, 3)),
    "mixed spectrum": Readout(((3,),), (41,), coils=2, voxels=530, widths=(3, 1, 1)),
}


@functools.cache
def expected(case):
    return case(select_backend("numpy", None, "float64"))


@pytest.mark.parametrize("dtype", AGREEMENT)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_operations_agree(target, case, dtype):
    backend = target.backend(dtype)
    with backend.scope():
        values = case(backend)
    assert target.holds(values)
    assert values.dtype == (backend.xp.float64 if isinstance(case, Pulse | LookUp) else backend.complex)
    assert error(values, expected(case)) < AGREEMENT[dtype]


def test_states_carry_a_replay_from_one_call_to_the_next():
    whole, cut = Replay(), Replay(cuts=(1, 2, 5))
    assert error(expected(cut), expected(whole)) < 1e-14
