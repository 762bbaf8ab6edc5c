"""The choices of a reduction that hang on the clock, kept in its folder if it has one."""

import json
from pathlib import Path
from typing import Any

from fastrom._support.errors import FileAccessError, InputError
from fastrom._support.paths import reading, replacing


class Decisions:
    """What was chosen by the clock. A resumed run chooses the same, and so finds its files."""

    def __init__(self, folder: Path | None, task: dict[str, Any]) -> None:
        self.folder, self._made = folder, {}
        if folder is not None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise FileAccessError(
                    f"cannot create {folder}: {error.strerror}; choose another folder"
                ) from error
            if (folder / "decisions.json").exists():
                with reading(folder / "decisions.json", "a reduction's record") as path:
                    self._made = dict(json.loads(path.read_text("utf-8")))
        for key, value in task.items():
            if self.settle(key, value) != value:
                raise InputError(
                    f"{folder} holds a reduction with different {key}; restore them, or choose "
                    "another folder"
                )

    def has(self, key: str) -> bool:
        return key in self._made

    def settle(self, key: str, value: Any) -> Any:
        if key not in self._made:
            self._made[key] = value
            if self.folder is not None:
                with replacing(self.folder / "decisions.json") as temporary:
                    temporary.write_text(json.dumps(self._made), "utf-8")
        return self._made[key]

    def path(self, name: str) -> Path | None:
        return None if self.folder is None else self.folder / name
