"""Progress on standard error: plain lines, and on a terminal a bar below them."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path


def say(message: str) -> None:
    if "tqdm" in sys.modules and sys.stderr.isatty():
        sys.modules["tqdm"].tqdm.write(message, file=sys.stderr)
    else:
        print(message, file=sys.stderr, flush=True)


@functools.cache
def warn(message: str) -> None:
    """Once, however often the cause is met."""
    say(f"warning: {message}")


@contextlib.contextmanager
def standard_error_muted() -> Iterator[None]:
    """For native code, which writes past `sys.stderr`."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: Iterable[str], most: int = 5, separator: str = ", ") -> str:
    names = list(names)
    if len(names) > most:
        names[most:] = [f"and {len(names) - most} more"]
    return separator.join(names)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class Progress(contextlib.ExitStack):
    def __init__(self, total: int, done: int = 0) -> None:
        super().__init__()
        self._total, self._done, self._done_at_start = total, done, done
        self._start = time.monotonic()
        self._bar = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            shape = "{percentage:3.0f}% |{bar}| {n}/{total} episodes{desc}"
            self._bar = self.enter_context(
                tqdm(total=total, initial=done, bar_format=shape, leave=False, mininterval=0)
            )

    def advance(self, message: str, count: int = 1) -> None:
        self._done += count
        each_s = (time.monotonic() - self._start) / max(self._done - self._done_at_start, 1)
        left = f", about {duration(each_s * (self._total - self._done))} left" if self._done < self._total else ""
        if self._bar is None:
            say(f"[{self._done}/{self._total}{left}] {message}")
        else:
            self._bar.set_description_str(left, refresh=False)
            self._bar.update(count)
            say(message)
