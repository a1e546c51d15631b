"""Lets whoever runs an episode see that SUMO is still advancing, however deep the call that steps it."""

import contextlib
from collections.abc import Callable, Iterator

_listeners: list[Callable[[float], None]] = []


def beat(simulated_s: float) -> None:
    for listener in _listeners:
        listener(simulated_s)


@contextlib.contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
