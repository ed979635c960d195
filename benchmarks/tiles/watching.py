"""The time and memory of this process and its workers."""

import threading
import time
from contextlib import contextmanager, suppress

import psutil


def processes():
    return [psutil.Process(), *psutil.Process().children(recursive=True)]


@contextmanager
def timed(figures, name):
    def cpu():
        return sum(sum(process.cpu_times()[:2]) for process in processes())

    wall, before, own = time.perf_counter(), cpu(), time.process_time()
    yield
    figures |= {f"{name} s": time.perf_counter() - wall, f"{name} CPU s": cpu() - before}
    figures[f"{name} client CPU s"] = time.process_time() - own


@contextmanager
def watched(figures):
    """Note the most memory of any one process."""
    done, figures["peak GB"] = threading.Event(), 0.0

    def watch():
        while not done.wait(0.5):
            with suppress(psutil.NoSuchProcess):
                most = max(process.memory_info().rss for process in processes())
                figures["peak GB"] = max(figures["peak GB"], most / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    yield
    done.set()
