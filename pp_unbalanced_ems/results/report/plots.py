"""The report's charts as Plotly figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ...errors import InputError, suggest
from ...parameters import is_whole
from ..prices import why_no_prices
from .catalogue import NEEDS, Drawings

_TITLE_PIXELS = 80


class Plots:
    """`plot.dispatch()` and `plot("dispatch")` give a Plotly figure, and `plot.names` lists those that apply.

    `periods`, a range or one period, narrows a figure to those.
    """

    def __init__(self, drawings: Drawings, subject: Callable[[range | None], Any], periods: int | None) -> None:
        """`subject(periods)` is what the drawings take. `periods` is None if they do not run over time."""
        self._drawings = drawings
        self._subject = subject
        self._periods = periods

    def __repr__(self) -> str:
        return f"<Plots: {', '.join(self.names)}>"

    def __dir__(self) -> list[str]:
        return ["names", *self._drawings]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name not in self._drawings:
            choices = () if name.startswith("_") else self._drawings
            raise AttributeError(f'There is no figure "{name}".{suggest(name, choices)}')
        return partial(self, name)

    @property
    def names(self) -> list[str]:
        subject = self._subject(None)

        def applies(name: str) -> bool:
            if name == "prices":  # without working them out
                return why_no_prices(subject.case, subject.plan) is None
            return name not in NEEDS or self._drawings[name](subject) is not None

        return list(filter(applies, self._drawings))

    def __call__(self, name: str | None = None, *, periods: range | int | None = None) -> Any:
        """By default the first."""
        name = next(iter(self._drawings)) if name is None else name
        if not isinstance(name, str) or name not in self._drawings:
            raise InputError(f'There is no figure "{name}".{suggest(str(name), self._drawings)}')
        chart = self._drawings[name](self._subject(self._range(periods)))
        if chart is None:
            raise InputError(f'The figure "{name}" needs {NEEDS[name]}. This result has: {", ".join(self.names)}.')
        import plotly.graph_objects as go

        figure = go.Figure(chart.figure())
        title = {
            "text": chart.title,
            "subtitle": {"text": chart.note},
            "x": 0.01,
            "y": 1,
            "yanchor": "top",
            "pad": {"t": 14},
        }
        height = figure.layout.height + _TITLE_PIXELS
        margin_t = figure.layout.margin.t + _TITLE_PIXELS
        return figure.update_layout(title=title, height=height, margin_t=margin_t)

    def _range(self, periods: Any) -> range | None:
        if periods is None:
            return None
        if self._periods is None:
            raise InputError("This figure is of the whole study, and takes no periods.")
        single = is_whole(periods)
        chosen = range(periods, periods + 1) if single else periods
        if not (isinstance(chosen, range) and chosen.step == 1 and 0 <= chosen.start < chosen.stop <= self._periods):
            raise InputError(
                f"periods must be one period from 0 to {self._periods - 1}, or a range of them such as "
                f"range({self._periods}); not {periods!r}."
            )
        return chosen
