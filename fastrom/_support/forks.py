"""Locks that survive a fork.

A forked process has only the thread that forked. A lock that another thread held would never be
released there.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any


def wait_at_fork(*locks: Any) -> None:
    """Make each fork wait for these locks, in order, so that what they guard is copied whole."""
    if not hasattr(os, "register_at_fork"):  # Windows cannot fork.
        return
    held: list[ExitStack] = []

    def acquire() -> None:
        with ExitStack() as stack:
            for lock in locks:
                stack.enter_context(lock)
            held.append(stack.pop_all())

    def release() -> None:
        if held:  # Ctrl-C may have ended the wait.
            held.pop().close()

    os.register_at_fork(before=acquire, after_in_parent=release, after_in_child=release)


def after_fork(renew: Callable[[], None]) -> None:
    """Call `renew` in each forked process. It suits a lock that may be held for any time."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew)
