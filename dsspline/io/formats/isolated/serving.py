"""The main program of an isolated process. Its argument is the file of the calls to serve."""

from __future__ import annotations

import os
import pickle
import runpy
import signal
import sys
from contextlib import ExitStack, suppress
from typing import Any

# A damaged file can send a library round a loop for ever. Waiting for a disk does not count.
_CPU_SECONDS_A_CALL = 120


class _Server:
    def __init__(self, module: str) -> None:
        self._module, self._stack = module, ExitStack()
        self._calls: dict[str, Any] = {}
        self._file: Any = None

    def answer(self, call: str, arguments: tuple[Any, ...]) -> tuple[OSError | None, Any, bool]:
        """A failure or a result, and whether the library has failed and so is not to be trusted."""
        try:
            return None, self._run(call, arguments), False
        except OSError as error:
            return OSError(*error.args), None, False
        except Exception as error:
            cause = str(error) or type(error).__name__
            return OSError(cause if call == "load" else f"it is damaged ({cause})"), None, True

    def _run(self, call: str, arguments: tuple[Any, ...]) -> Any:
        if call == "load":
            self._calls = runpy.run_path(self._module)
            self._calls["load"]()
        elif call == "open":
            self._file = self._stack.enter_context(self._calls["opened"](*arguments))
        elif call == "close":
            self._file = None
            self._stack.close()
        else:
            return getattr(self._file, call)(*arguments)
        return None


def _serve(module: str) -> None:
    server, answers = _Server(module), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    while True:
        request = pickle.load(sys.stdin.buffer)
        if sys.platform != "win32":
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS_A_CALL)
        pickle.dump(server.answer(*request), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve(sys.argv[1])
    os._exit(0)  # The libraries' destructors have nothing to save, and some crash.
