from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's files beside the checkout; tests that need it skip without it."""
    if not (SHARED / "samples").is_dir():
        pytest.skip("needs the sample files in ../shared")
    return SHARED
