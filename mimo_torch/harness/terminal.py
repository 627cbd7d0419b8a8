"""What the commands show while they run."""

import os
import sys
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

RESUME_HINT: list[Callable[[], str]] = []  # said after Ctrl-C
SAID: set[str] = set()  # warnings that the further points of a sweep need not repeat


def on_interrupt(hint: Callable[[], str]) -> None:
    RESUME_HINT[:] = [hint]


def progress(total: int, unit: str, shown: bool = True, **options: Any) -> tqdm:
    """A bar that stays out of logs."""
    shown = shown and sys.stderr.isatty() and not os.environ.get("TQDM_DISABLE")
    return tqdm(total=total, unit=unit, leave=False, disable=not shown, **options)
