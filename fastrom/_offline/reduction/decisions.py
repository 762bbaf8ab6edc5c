"""The choices of a reduction that hang on the clock, kept in its folder if it has one."""

import json
from pathlib import Path
from typing import Any

from fastrom._support.errors import InputError
from fastrom._support.paths import make_folder, reading, replacing


class Decisions:
    """What was chosen by the clock. A resumed run chooses the same, and so finds its files."""

    def __init__(self, folder: Path | None, task: dict[str, Any], effort: dict[str, Any]) -> None:
        """Another `task` is refused. Another `effort` keeps the runs, and chooses the rest anew."""
        self.folder, self._made, self._prefix = folder, dict[str, Any](), ""
        if folder is not None:
            make_folder(folder, "choose another folder", parents=True)
            if (folder / "decisions.json").exists():
                with reading(folder / "decisions.json", "a reduction's record") as path:
                    self._made = dict(json.loads(path.read_text("utf-8")))
        for key, value in task.items():
            if self.settle(key, value, lasting=True) != value:
                raise InputError(
                    f"{folder} holds a reduction with different {key}; restore them, or choose "
                    "another folder"
                )

        efforts = self._made.setdefault("efforts", [])
        if efforts[-1:] != [effort]:
            efforts.append(effort)
        self._prefix = f"{len(efforts)}: "
        # Runs that an earlier effort made, and among those the ones whose verdict may have been
        # seen.
        waves = sum(key.startswith("wave ") for key in self._made)
        self.earlier_waves = self.settle("earlier waves", waves)
        self.spent_waves = self.settle(
            "spent waves", waves * any("tests of round" in key for key in self._made)
        )

    def known(self, key: str) -> Any:
        """A lasting one, or None."""
        return self._made.get(key)

    def settle(self, key: str, value: Any, lasting: bool = False) -> Any:
        """A `lasting` one holds for later efforts too."""
        key = key if lasting else self._prefix + key
        if key not in self._made:
            self._made[key] = value
            if self.folder is not None:
                with replacing(self.folder / "decisions.json") as temporary:
                    temporary.write_text(json.dumps(self._made), "utf-8")
        return self._made[key]

    def path(self, name: str) -> Path | None:
        return None if self.folder is None else self.folder / name
