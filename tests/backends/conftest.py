import pytest

from tests.backends.targets import TARGETS, prepare


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    return prepare(request.param, monkeypatch)


@pytest.fixture(autouse=True)
def one_thread(request):
    """On arrays this small, Torch's threads only wait for each other, and for long on a busy machine."""
    name = request.getfixturevalue("target").name if "target" in request.fixturenames else None
    if name not in ("torch", "triton"):
        yield
        return
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
