"""From what a study names as its profiles to one table."""

from pathlib import Path
from typing import Any

import pandas as pd

from .table import Column, Profiles


def read_profiles(
    sources: Any, *, folder: Path, step_minutes: float | None = None, start: Any = None, end: Any = None
) -> Profiles:
    frame = sources if isinstance(sources, pd.DataFrame) else pd.read_csv(folder / sources)
    return Profiles(len(frame), step_minutes or 60, {str(name): Column(frame[name].to_numpy(float)) for name in frame})
