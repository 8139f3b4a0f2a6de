"""Progress on standard error, and text for consoles that lack some characters."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_PLAIN = str.maketrans(
    {"⋄": "#", "†": "+", "Σ": "Sigma", "χ": "chi", "²": "^2", "′": "'", "∞": "inf"}
)
_QUIET_SECONDS = 2.0
_LOG_SECONDS = 15.0
_on_display = threading.Lock()  # The outermost job holds it, and jobs inside stay silent.


def printable(text: str) -> str:
    """Spell out what the standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    return text


@dataclass
class Job:
    """The state of a piece of work; the worker updates `done`."""

    title: str
    total: int | None
    done: int = 0
    has_compiled: bool = False

    @property
    def heading(self) -> str:
        """The title, and a word on any wait for the compiler."""
        return self.title + ", and compiling code that is then cached" * self.has_compiled


_shown: list[Job] = []


def note_compiling() -> None:
    """Make the job on display say that it has to compile."""
    for job in _shown:
        job.has_compiled = True


@contextmanager
def progress(title: str, total: int | None = None, show: bool = True) -> Iterator[Job]:
    """Show a bar in a terminal, a count in a notebook, and an occasional line in a log.

    Nothing appears for work that ends within two seconds. With `show` false, the jobs
    inside this one are silenced too.
    """
    job = Job(title, total)
    if not _on_display.acquire(blocking=False):
        yield job
        return
    finished = threading.Event()
    display = threading.Thread(target=_display, args=(job, finished), daemon=True)
    _shown.append(job)
    try:
        if show:
            display.start()
        yield job
    finally:
        finished.set()
        if show:
            display.join()
        _shown.clear()
        _on_display.release()


def _display(job: Job, finished: threading.Event) -> None:
    began = time.monotonic()
    if finished.wait(_QUIET_SECONDS):
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)

    def line() -> str:
        count = "" if job.total is None else f": {job.done} of {job.total}"
        return f"{job.heading}{count} ({time.monotonic() - began:.0f} s)"

    if console.is_jupyter:  # Rich's bar needs widgets there; a carriage return does not.
        while not finished.wait(0.5):
            print(f"\r{line():100}", end="", file=sys.stderr, flush=True)
        print(f"\r{'':100}\r", end="", file=sys.stderr, flush=True)
    elif console.is_terminal:
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=job.total)
            while not finished.wait(0.1):
                description = escape(job.heading)
                bar.update(task, total=job.total, completed=job.done, description=description)
    else:
        print(line(), file=sys.stderr, flush=True)
        while not finished.wait(_LOG_SECONDS):
            print(line(), file=sys.stderr, flush=True)
