"""A record of the parameters that a simulator is set up for.

`initial_state(mu)` may configure the simulator, so a step at another mu must call it first.
"""

import inspect
import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fastrom._support.forks import after_fork, wait_at_fork


class SetUp:
    """A simulator's last set-up, and a lock that keeps other threads from changing it.

    Models that wrap one function, or methods of one object, share it.
    """

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator
        self.lock = threading.RLock()
        self._owner: Any = None
        self._mu = b""

    def record(self, owner: Any, mu: np.ndarray) -> None:
        """Note that the model `owner` has set the simulator up for `mu`."""
        self._owner = owner
        self._mu = mu.tobytes()

    def forget(self) -> None:
        """Note that the simulator is not set up for any mu."""
        self._owner = None
        self._mu = b""

    def is_for(self, owner: Any, mu: np.ndarray) -> bool:
        return self._owner is owner and self._mu == mu.tobytes()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the simulator, since in another process it has not been set up."""
        return _shared, (self.simulator,)


_SET_UPS: WeakValueDictionary[int, SetUp] = WeakValueDictionary()  # by the simulator's id
_LOCK = threading.Lock()


def _renew_locks() -> None:
    """Another thread may have been setting a simulator up, so each is set up again."""
    for set_up in _SET_UPS.values():
        set_up.lock = threading.RLock()
        set_up.forget()


wait_at_fork(_LOCK)
after_fork(_renew_locks)


def set_up_of(initial_state: Callable[..., Any]) -> SetUp:
    """The shared record of this function, or of the object whose method it is."""
    simulator = initial_state.__self__ if inspect.ismethod(initial_state) else initial_state
    return _shared(simulator)


def _shared(simulator: Any) -> SetUp:
    # Each entry keeps its simulator alive, so no other object can have that id.
    with _LOCK:
        return _SET_UPS.setdefault(id(simulator), SetUp(simulator))
