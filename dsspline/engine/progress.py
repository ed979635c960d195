"""The one progress bar of a fit, in a terminal or a notebook."""

from __future__ import annotations

import sys
import threading
import time
from importlib.util import find_spec
from typing import Any

_DELAY_SECONDS = 2.0
_TICK_SECONDS = 0.5
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class Progress:
    """A bar that starts afresh, under a new label, with each step.

    `show` is True for always, False for never, and None for long work that someone can see.
    A thread draws it, so that it appears, and its clock runs, during one long task or solve.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self.enabled = (_in_notebook() or _on_terminal()) if show is None else bool(show)
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._ticker: threading.Thread | None = None
        self._bar: Any = None
        self._label, self._share, self._started = "", 0.0, time.time()
        self._then = ""

    def start(self, label: str, then: str = "") -> None:
        """Begin a step; `then` says what goes on once its data are read."""
        if not self.enabled:
            return
        with self._lock:
            self._label, self._share, self._started = label, 0.0, time.time()
            self._then = then
            if self._bar is not None:
                self._bar.set_description_str(label, refresh=False)
                self._bar.reset()
            elif self._show:
                self._draw()
        if self._ticker is None:
            self._ticker = threading.Thread(target=self._tick, name="dsspline-bar", daemon=True)
            self._ticker.start()

    def advance(self, share: float) -> None:
        """Note the share of the step that is done."""
        self._share = min(max(share, 0.0), 1.0)

    def announce(self, text: str) -> None:
        """Write a line above the bar."""
        if self._show is False or sys.stderr is None:
            return
        with self._lock:
            if self._bar is None:
                print(text, file=sys.stderr, flush=True)
            else:
                self._bar.write(text, file=sys.stderr)

    def close(self) -> None:
        """Leave the bar as it stands."""
        self._closed.set()
        if self._ticker is not None:
            self._ticker.join()
        if self._bar is not None:
            self._draw()
            self._bar.close()

    def _tick(self) -> None:
        self._closed.wait(_TICK_SECONDS if self._show else _DELAY_SECONDS)
        while not self._closed.is_set():
            self._draw()
            self._closed.wait(_TICK_SECONDS)

    def _draw(self) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = _new_bar(self._label)
                self._bar.start_t = self._started
            if self._then and self._share == 1:
                self._bar.set_description_str(f"{self._label}, {self._then}", refresh=False)
            self._bar.n = round(100 * self._share)
            self._bar.refresh()


def _new_bar(label: str) -> Any:
    # tqdm.auto would warn in a notebook that has no widgets.
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(desc=label, total=100, bar_format=_FORMAT)
    from tqdm import tqdm

    if _in_notebook():  # Where stderr is red, like an error, and has no width.
        return tqdm(desc=label, total=100, bar_format=_FORMAT, file=sys.stdout, ncols=80)
    return tqdm(desc=label, total=100, bar_format=_FORMAT, dynamic_ncols=_on_terminal())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
