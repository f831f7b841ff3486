"""Fits on several Python threads take turns, except while they wait for their workers.

PyTensor, Numba, xarray and ArviZ all change a setting of the whole process, such as the warning
filters, and then put back what they found. Two threads that overlap in this leave the other's
setting behind for good, and may silence a warning meanwhile.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_turn = threading.RLock()  # for its record of the owner; it is never held twice
_thread = threading.local()


@contextmanager
def taking_turns() -> Iterator[None]:
    if getattr(_thread, "takes_turns", False):
        yield
        return
    try:
        _thread.takes_turns = True
        _turn.acquire()
        yield
    finally:
        _thread.takes_turns = False
        _give_way()


@contextmanager
def giving_way() -> Iterator[None]:
    """For a wait, or for work that changes no setting."""
    had_turn = _give_way()
    try:
        yield
    finally:
        if had_turn:
            _turn.acquire()


def _give_way() -> bool:
    with suppress(RuntimeError):  # it is not this thread's, as after Ctrl-C in the wait for it
        _turn.release()
        return True
    return False


def _renew() -> None:
    """A forked process lacks the thread whose turn it may have been."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
