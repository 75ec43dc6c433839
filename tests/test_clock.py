"""A run that will take minutes says so, and one that only compiles does not."""

import pytest

from pdgx import clock


@pytest.mark.parametrize(("seconds", "told"), [([0.4] * 600, True), ([0.01, 30, 0.01, 20] + [0.01] * 600, False)])
def test_a_long_run_is_announced_early(seconds, told, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(clock.time, "perf_counter", lambda: now[0])
    paced = clock.Clock(None).paced(seconds)
    for _ in range(6):
        taken = next(paced)
        now[0] += taken
    assert ("will take about 4 minutes" in (message := capsys.readouterr().err)) == told == bool(message)
