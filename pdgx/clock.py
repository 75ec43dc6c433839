"""Time per stage, and the progress bar."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

STAGES = ("read", "spans", "rf", "prepass", "replay", "interpolation", "readout")


class Clock:
    """Adds wall time up by stage, and shows a bar once the work has taken a second.

    Time in a nested stage counts for that stage alone. Where threads work side by side, the wall time is shared out
    in proportion to the time they spent in each stage.
    """

    def __init__(self, progress: bool | None = False) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self._local, self._lock = threading.local(), threading.Lock()
        self._shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        self._delay = 0.0 if progress else 1.0
        self._started = time.perf_counter()
        self._bar: Any = None

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the enclosed time for a stage."""
        outer, self._local.inner = getattr(self._local, "inner", 0.0), 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            with self._lock:
                self.seconds[name] += elapsed - self._local.inner
            self._local.inner = outer + elapsed
            self.tick()

    def tick(self) -> None:
        """Let the bar show that time passes, in work that finishes no voxels."""
        with self._lock:
            if self._bar is not None:
                self._bar.update(0)

    @contextlib.contextmanager
    def side_by_side(self) -> Iterator[None]:
        """Scale the stages' times inside, which may run on several threads, to the wall time."""
        before, outer, start = dict(self.seconds), getattr(self._local, "inner", 0.0), time.perf_counter()
        yield
        with self._lock:
            elapsed, counted = time.perf_counter() - start, sum(self.seconds.values()) - sum(before.values())
            for name, earlier in before.items():
                self.seconds[name] = earlier + (self.seconds[name] - earlier) * elapsed / max(counted, 1e-12)
        self._local.inner = outer + elapsed

    @contextlib.contextmanager
    def bar(self, label: str, total: int, unit: str) -> Iterator[Any]:
        """Yields a function that advances the bar."""
        if not self._shown:
            yield lambda _: None
            return
        from tqdm.auto import tqdm

        delay = max(self._delay - (time.perf_counter() - self._started), 0.0)
        with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=False, miniters=0) as bar:

            def advance(count: int) -> None:
                with self._lock:
                    bar.update(count)

            self._bar = bar
            try:
                yield advance
            finally:
                self._bar = None
