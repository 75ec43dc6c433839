"""Time per stage, the progress bar, and stopping threads."""

import contextlib
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

STAGES = ("read", "spans", "rf", "prepass", "replay", "interpolation", "readout")
STOPS: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
"""Any of these being set means that nobody waits for this thread's work any longer."""
_LONG_SECONDS = 90.0
"""A run that is expected to take longer says so."""
_MEASURED_SECONDS, _PACED = 1.0, 64
"""A pace is trusted after this long, and follows so many items."""
_WAY_OUT = "A higher tolerance, fewer voxels or rf_model='hard' is quicker, and Ctrl-C stops it."

Item = TypeVar("Item")


class StoppedError(Exception):
    """Ends a thread whose result is no longer wanted."""


class Clock:
    """Adds wall time up by stage, and shows a bar once the work has taken a second.

    Time in a nested stage counts for that stage alone. Where threads work side by side, the wall time is shared out
    in proportion to the time they spent in each stage.
    """

    def __init__(self, progress: bool | None = False) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self._local, self._lock = threading.local(), threading.Lock()
        self._shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        self._may_tell = progress is not False and sys.stderr is not None
        self._delay = 0.0 if progress else 1.0
        self._started = time.perf_counter()
        self._bar: Any = None

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the enclosed time for a stage."""
        self.tick()
        outer, self._local.inner = getattr(self._local, "inner", 0.0), 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            with self._lock:
                self.seconds[name] += elapsed - self._local.inner
            self._local.inner = outer + elapsed

    def tick(self) -> None:
        """Let the bar show that time passes, and end this thread if it has been told to stop."""
        if any(stop.is_set() for stop in STOPS.get()):
            raise StoppedError
        self.advance(0.0)

    def advance(self, share: float) -> None:
        """Move the bar on by a share of the whole work."""
        with self._lock:
            if self._bar is not None:
                self._bar.update(min(share, self._bar.total - self._bar.n))

    def paced(self, items: Sequence[Item], repeats: float = 1.0) -> Iterator[Item]:
        """Items that each take about equally long, in a loop that stands for one of `repeats` like it.

        The median sets the pace, since a few may include compiling.
        """
        start = last = time.perf_counter()
        taken: list[float] = []
        for item in items:
            self.tick()
            yield item
            taken.append(-last + (last := time.perf_counter()))
            if len(taken) > 2 and last - start > _MEASURED_SECONDS:
                self.expect(statistics.median_low(taken[-_PACED:]) * len(items) * repeats)

    def expect(self, seconds: float) -> None:
        """Tell the user once if the work will take minutes."""
        with self._lock:
            tell, self._may_tell = (
                self._may_tell and seconds > _LONG_SECONDS,
                self._may_tell and seconds <= _LONG_SECONDS,
            )
        if tell:
            write = print if self._bar is None else self._bar.write
            write(f"pdgx: this simulation will take about {seconds / 60:.0f} minutes. {_WAY_OUT}", file=sys.stderr)

    @contextlib.contextmanager
    def side_by_side(self) -> Iterator[None]:
        """The time inside counts for the stages that other threads are in, and not for the one that waits for them."""
        outer, start = getattr(self._local, "inner", 0.0), time.perf_counter()
        yield
        self._local.inner = outer + time.perf_counter() - start

    def wall_seconds(self) -> dict[str, float]:
        """The time of each stage, scaled down to the wall time where threads worked side by side."""
        share = min((time.perf_counter() - self._started) / max(sum(self.seconds.values()), 1e-12), 1.0)
        return {name: seconds * share for name, seconds in self.seconds.items()}

    @contextlib.contextmanager
    def bar(self, label: str, total: float = 1.0, unit: str | None = None) -> Iterator[Callable[[float], None]]:
        """Show a bar with the time left, and yield `advance`. Without a `unit`, it shows only a percentage."""
        if not self._shown:
            yield self.advance
            return
        from tqdm.auto import tqdm

        delay = max(self._delay - (time.perf_counter() - self._started), 0.0)
        look: Any = {"unit": unit} if unit else {"bar_format": "{l_bar}{bar}| {elapsed}, {remaining} left"}
        with tqdm(total=total, desc=label, delay=delay, leave=False, miniters=0, smoothing=0, **look) as self._bar:
            try:
                yield self.advance
            finally:
                self._bar = None
