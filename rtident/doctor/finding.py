"""One line of the doctor's report."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Finding:
    check: str
    result: Literal["ok", "warning", "failed"]
    message: str
    values: dict[str, float] = field(default_factory=dict)
    exit_status: int = 0
