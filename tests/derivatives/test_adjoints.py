"""Each hand-written adjoint against Torch's record of the Array-API operation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pdgx.adjoints import numba_bloch, numba_replay
from pdgx.adjoints.timing import SpanChanges, with_slopes
from pdgx.backends.select import select_backend
from pdgx.backends.torch_adjoints import PORTABLE, recording, timed_replay
from pdgx.backends.torch_checkpoint import filled, named_tensors
from tests.backends.inputs import Pulse, Readout, Replay, SumTerms, Transitions, complex_normal
from tests.physics.scenes import error

CASES = {
    "transitions": ("transitions", Transitions(Pulse("relax", lanes=7))),
    "transitions without relaxation": ("transitions", Transitions(Pulse("relax", lanes=19), relaxes=False)),
    "replay": ("replay", Replay()),
    "replay with tensors": ("replay", Replay(tensors=True, nodes=19, voxels=17)),
    "sum_terms": ("sum_terms", SumTerms()),
    "sum_terms with tensors": ("sum_terms", SumTerms(tensors=True)),
    "readout": ("readout", Readout()),
    "readout of a spectrum": ("readout", Readout(tensors=True, widths=(3, 1, 2))),
}
CONSTANTS = ("weights",)
"""The kernel of a spectrum."""


def differentiating(name, dtype="float64"):
    if name == "numpy":
        return recording(select_backend("numpy", None, dtype), PORTABLE)
    return select_backend(name, None, dtype, [torch.zeros((), requires_grad=True)])


def arguments_of(operation, case, backend):
    """With tensors for all that has a derivative."""
    seen = []

    def look(_, *arguments):
        seen.extend(arguments)
        raise StopIteration

    with pytest.raises(StopIteration):
        case(replace(backend, **{operation: look}))
    if operation == "replay":
        seen[0] = replace(seen[0], steps=replace(seen[0].steps, phase=backend.array(seen[0].steps.phase)))
    elif operation == "transitions":
        seen[0] = replace(seen[0], **{x: backend.array(getattr(seen[0], x)) for x in ("precession", "relaxation")})
    return seen


def cotangents(function, backend, arguments):
    named = [(name, x.detach().clone().requires_grad_(name not in CONSTANTS)) for name, x in named_tensors(arguments)]
    results = function(backend, *filled(arguments, (tensor for _, tensor in named)))
    random = np.random.default_rng(7)
    results = results if isinstance(results, tuple) else [results]
    sum((each * backend.array(complex_normal(random, *each.shape))).real.sum() for each in results).backward()
    found = {f"{place} {name}": x.grad for place, (name, x) in enumerate(named) if x.grad is not None and x.grad.any()}
    return {name: value.resolve_conj().cpu().numpy() for name, value in found.items()}


def assert_adjoint(backend, operation, case):
    reference = differentiating("torch")
    expected, found = (
        cotangents(getattr(each, operation), each, arguments_of(operation, case, each)) for each in (reference, backend)
    )
    assert found.keys() == expected.keys()
    errors = {name: error(found[name], expected[name]) for name in expected}
    assert max(errors.values()) < (1e-9 if backend.dtype == "float64" else 2e-5), errors


@pytest.mark.parametrize(("name", "dtype"), [("numpy", "float64"), ("numba", "float64"), ("numba", "float32")])
@pytest.mark.parametrize("case", CASES)
def test_adjoints_match_the_record(case, name, dtype):
    assert_adjoint(differentiating(name, dtype), *CASES[case])


def test_a_short_tape_changes_nothing(monkeypatch):
    monkeypatch.setattr(numba_replay, "_TAPE_BYTES", 1)
    monkeypatch.setattr(numba_replay, "_MOST_BYTES", 1)
    assert_adjoint(differentiating("numba"), *CASES["replay"])


@pytest.mark.parametrize("case", ["transitions", "replay with tensors"])
def test_threads_change_nothing(case, monkeypatch):
    monkeypatch.setattr(numba_bloch, "_CHUNK", 32)
    monkeypatch.setattr("pdgx.compute.threads.thread_count", lambda: 3)
    assert_adjoint(differentiating("numba"), *CASES[case])


@pytest.mark.parametrize("tensors", [False, True])
def test_both_adjoints_agree_on_the_free_spans(tensors):
    """Whole simulations hold them to finite differences."""
    found = []
    for backend in map(differentiating, ("numpy", "numba")):
        playback, *arguments = arguments_of("replay", Replay(tensors=tensors), backend)
        count, slope = len(playback.steps), playback.emissions.weights[::-1]
        changes = SpanChanges(backend.array(np.zeros((count, 13))), backend.array(np.zeros(count)), (0, 2, 3), (2,))
        found.append(cotangents(timed_replay, backend, [with_slopes(playback, [slope]), *arguments, changes]))
    assert found[0].keys() == found[1].keys()
    assert max(error(found[0][name], found[1][name]) for name in found[0]) < 1e-9
    (free,) = (name for name in found[0] if "free" in name)
    assert np.allclose(found[0][free], found[1][free], rtol=1e-7, atol=0)
