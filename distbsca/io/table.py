"""What every reader returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Table:
    """A matrix of numbers, with whatever names its file gave it."""

    source: str
    """The file, for messages."""
    values: Any
    """A two-dimensional array, dense or SciPy sparse. NaN marks an empty cell."""
    columns: list[str] | None = None
    keys: list[tuple[str, list[str]]] = field(default_factory=list)
    """The leading columns that name the rows, each with its heading."""
    lines: list[int] | None = None
    """The line of the file that each row came from."""

    @property
    def rows(self) -> list[str] | None:
        if not self.keys:
            return None
        return [" ".join(parts) for parts in zip(*(names for _, names in self.keys), strict=True)]

    def place(self, row: int) -> str:
        return f"{self.source}, " + (f"line {self.lines[row]}" if self.lines else f"row {row}")
