"""The answer to a study, with what can be done with it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..parameters import is_whole
from . import report
from .answer import Answer
from .folder import Content, place_for_partial, write_run

if TYPE_CHECKING:
    from .report.plots import Plots


class Result(Answer):
    """A validated schedule. Tables count periods from 0, and positive power goes into the network."""

    @property
    def plot(self) -> "Plots":
        """The report's figures, by Plotly: `plot.dispatch()` and the others that `plot.names` lists."""
        return report.result_plots(self)

    def apply(self, network: Any, period: int = 0) -> Any:
        """Put one period's loads, taps and setpoints onto the user's own network, and return it. Nothing is solved."""
        if not is_whole(period) or not 0 <= period < self._plan.periods:
            raise InputError(f"period must be a whole number from 0 to {self._plan.periods - 1}, not {period!r}.")
        return self._simulator.apply(network, self._schedule, int(period))

    def save(self, folder: str | os.PathLike[str], *, prices: bool | None = None) -> Path:
        """Write the run folder, whole or not at all. By default it has prices.csv unless that would be large.

        Returns the folder: a partial result does not replace a complete run, but goes into "partial" inside it.
        """
        target = place_for_partial(Path(folder)) if self._plan.stopped else Path(folder)
        write_run(target, self.summary(), self._files(prices))
        return target

    def _files(self, prices: bool | None = None) -> dict[str, Content]:
        files = self._tables(prices) | self._simulator.files(self._schedule)
        return files | report.page_file(self, files)
