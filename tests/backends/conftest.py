import pytest

from tests.backends.targets import TARGETS, prepare


@pytest.fixture(params=TARGETS, ids=str)
def target(request, monkeypatch):
    return prepare(request.param, monkeypatch)
