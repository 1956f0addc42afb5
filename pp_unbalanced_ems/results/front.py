"""A Pareto front: the schedules between two objectives of which none is better in both."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..feeder.arrays import RealArray
from ..parameters import is_whole
from . import report
from .folder import write_run
from .result import Result

if TYPE_CHECKING:
    from .report.plots import Plots


class Front:
    """`table` has point, a column for each of the `objectives`, knee and status. `results[point]` is its result."""

    def __init__(
        self, objectives: Sequence[str], values: RealArray, results: Sequence[Result | Any], knee: int, seconds: float
    ) -> None:
        self.objectives = tuple(objectives)
        self.results = list(results)
        self.seconds = seconds
        self._knee = knee
        points = np.arange(len(results))
        statuses = [result.status for result in results]
        columns = dict(zip(objectives, values.T, strict=True))
        self.table = pd.DataFrame({"point": points, **columns, "knee": points == knee, "status": statuses})

    def __repr__(self) -> str:
        return f"<Front of {' against '.join(self.objectives)}: {len(self.results)} points, knee at {self._knee}>"

    @property
    def knee(self) -> Result | Any:
        """The result at the knee."""
        return self.results[self._knee]

    @property
    def plot(self) -> "Plots":
        """`plot.front()` is the front as a Plotly figure."""
        return report.front_plots(self)

    def save(self, folder: str | os.PathLike[str], point: int | None = None) -> None:
        """Write the run folder of one point, by default the knee, with front.csv."""
        point = self._knee if point is None else point
        count = len(self.results)
        if not is_whole(point) or not 0 <= point < count:
            raise InputError(f"point must be a whole number from 0 to {count - 1}, not {point!r}.")
        result = self.results[point]
        front = {"objectives": list(self.objectives), "points": count, "knee": self._knee, "point": int(point)}
        summary = {**result.summary(), "seconds": self.seconds, "front": front}
        files = {**result._files(), "front.csv": self.table}
        write_run(Path(folder), summary, files | report.page_file(result, files, front=(self, int(point))))
