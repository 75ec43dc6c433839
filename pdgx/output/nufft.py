"""FINUFFT's plans, on one thread, and in a process of their own where they cannot share one with Torch.

On macOS the wheels of both bring an OpenMP runtime, and a process that loads the two is reported to abort.
"""

import atexit
import importlib.util
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from pdgx.errors import PdgxError


def clashes() -> bool:
    """Whether FINUFFT must stay out of this process. Torch counts if it is installed, as it may be imported later."""
    return sys.platform == "darwin" and ("torch" in sys.modules or importlib.util.find_spec("torch") is not None)


def plan(kind: int, modes: tuple[int, ...], columns: int = 1, **options: Any) -> Any:
    """A `finufft.Plan`, or an object with its `setpts` and `execute`."""
    if clashes():
        return _RemotePlan(kind, modes, columns, **options, nthreads=1)
    import finufft

    return finufft.Plan(kind, modes, columns, **options, nthreads=1)


class _Server:
    """A process that holds plans by number. It ends when its input is closed."""

    def __init__(self) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", f"from {__name__} import _serve; _serve()"]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self._lock, self.numbers, self.dropped = threading.Lock(), count(), list[int]()
        atexit.register(self.close)

    def close(self) -> None:
        self._process.kill()
        self._process.__exit__(None, None, None)

    def ask(self, number: int, method: str, *arguments: Any, **keywords: Any) -> Any:
        with self._lock:
            dropped = [self.dropped.pop() for _ in range(len(self.dropped))]
            try:
                self._process.stdin.write(pickle.dumps((dropped, number, method, arguments, keywords)))
                self._process.stdin.flush()
                answer = pickle.load(self._process.stdout)
            except BaseException as error:
                # After half a message, as on Ctrl-C, the next plan needs a new process.
                _server.cache_clear()
                self._process.kill()
                if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                    raise PdgxError("the process that runs FINUFFT has ended, perhaps for lack of memory.") from error
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer


@cache
def _server(process_id: int) -> _Server:
    """One for each process, since a forked one cannot share its parent's pipes."""
    return _Server()


class _RemotePlan:
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._server = _server(os.getpid())
        self._number = next(self._server.numbers)
        self._server.ask(self._number, "", *arguments, **options)
        weakref.finalize(self, self._server.dropped.append, self._number)

    def setpts(self, *angles: np.ndarray) -> None:
        self._server.ask(self._number, "setpts", *angles)

    def execute(self, values: np.ndarray) -> np.ndarray:
        return self._server.ask(self._number, "execute", values)


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers, plans = os.fdopen(os.dup(1), "wb"), dict[int, Any]()
    os.dup2(2, 1)  # whatever the library prints must not get among the answers
    import finufft

    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        dropped, number, method, arguments, keywords = pickle.load(sys.stdin.buffer)
        answer = None
        try:
            for each in dropped:
                del plans[each]
            if method:
                answer = getattr(plans[number], method)(*arguments)
            else:
                plans[number] = finufft.Plan(*arguments, **keywords)
        except Exception as error:
            answer = error
        answers.write(pickle.dumps(answer))
        answers.flush()
