"""The time budget of a reduction, and its progress lines."""

import sys
import time

# The share of the budget that checking and reporting need.
CLOSING = 0.06


class Clock:
    def __init__(self, budget: float, shown: bool) -> None:
        self.began, self.budget, self.shown = time.perf_counter(), budget, shown

    @property
    def used(self) -> float:
        return time.perf_counter() - self.began

    def at(self, share: float) -> float:
        return self.began + share * self.budget

    def until(self, share: float) -> float:
        return self.at(share) - time.perf_counter()

    def say(self, text: str) -> None:
        if self.shown:
            print(f"[{self.used:4.0f} of {self.budget:.0f} s] {text}", file=sys.stderr, flush=True)

    @property
    def left(self) -> float:
        """The seconds until the search has to end."""
        return self.until(1 - CLOSING)

    @property
    def was_short(self) -> bool:
        """Whether more time would have been used."""
        return self.used > self.budget / 2
