"""Charts as the plain data that Plotly draws, so that writing a page need not import it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Spec: TypeAlias = dict[str, Any]

INK = "#1c2733"
MUTED = "#66727f"
RULE = "#e6eaee"
BLUE = "#2f6db5"
ORANGE = "#e08a1e"
GREEN = "#1f9e89"
PURPLE = "#8a5fbf"
RED = "#c8372d"
GREY = "#aab4bf"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#c2577f", "#7f9a2e", "#45a9d6", "#96663d")
FONT = '-apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'

_LONGEST_LABEL = 48
# Plotly reads tags and entities in any label, %{...} in some, and $...$ as TeX in a notebook.
_ENTITIES = str.maketrans({mark: f"&#{ord(mark)};" for mark in "&<>%$"})


@dataclass
class Chart:
    title: str  # plain text, as is the note
    note: str
    traces: list[Spec]
    layout: Spec = field(default_factory=dict)
    wide: bool = False

    def figure(self) -> Spec:
        """Its traces and layout, in the style that all charts share."""
        axis = {"gridcolor": RULE, "zerolinecolor": GREY, "linecolor": RULE, "automargin": True, "ticklabelstandoff": 4}
        base = {
            "height": 400 if self.wide else 360,
            "font": {"family": FONT, "size": 12, "color": INK},
            "paper_bgcolor": "white",
            "plot_bgcolor": "white",
            "colorway": COLOURS,
            "margin": {"l": 10, "r": 16, "t": 30, "b": 10},
            "showlegend": True,
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
            "hoverlabel": {"namelength": -1},
        }
        return {
            "data": self.traces,
            "layout": {"template": {"layout": {"xaxis": axis, "yaxis": axis}}, **base, **self.layout},
        }


def label(name: object) -> str:
    """A name from the user's files, as Plotly must be given it to show it as text."""
    text = str(name)
    half = _LONGEST_LABEL // 2
    return (text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}").translate(_ENTITIES)


def numbers(values: Any, digits: int = 5) -> list[Any]:
    """Short enough for a page: `digits` of the largest. What is not finite becomes a gap."""
    array = np.asarray(values, dtype=float)
    finite = np.isfinite(array)
    largest = float(np.abs(array[finite]).max(initial=0))
    decimals = digits - 1 - int(np.log10(largest) // 1) if largest > 1e-20 else 0
    rounded: Any = (array.round(max(decimals, 0)) + 0.0).astype(object)
    rounded[~finite] = None
    return rounded.tolist()


def significant(values: Any) -> list[float | None]:
    """For a logarithmic axis, on which the small ones count as much as the large."""
    return [float(f"{value:.3g}") if 0 < value < np.inf else None for value in values]


def faint(colour: str, opacity: float) -> str:
    return f"rgba({', '.join(str(int(colour[k : k + 2], 16)) for k in (1, 3, 5))}, {opacity})"


def axis(title: str, **more: Any) -> Spec:
    return {"title": {"text": title, "font": {"size": 12, "color": MUTED}, "standoff": 8}, **more}


def rows_axis(names: Sequence[str]) -> Spec:
    """Names down the side. They are ticks and not categories, which would merge names that look alike."""
    rows = list(range(len(names)))
    ticks = {"tickvals": rows, "ticktext": [label(name) for name in names]}
    return {**ticks, "range": [len(names) - 0.5, -0.5], "showgrid": False, "zeroline": False}


def bars(names: Sequence[str], values: Any, colours: Any, title: str) -> tuple[list[Spec], Spec]:
    """The traces and layout of one value for each name, which is all that a single period has to show."""
    trace = {"type": "bar", "orientation": "h", "x": numbers(values), "y": list(range(len(names))), "width": 0.6}
    trace |= {"marker": {"color": colours}, "texttemplate": "%{x:,.1f}", "hoverinfo": "skip"}
    return [trace], {"xaxis": axis(title), "yaxis": rows_axis(names), "showlegend": False}


def panels(upper: Spec, lower: Spec, split: float = 0.5) -> Spec:
    """Two y axes, one above the other: `y2` is the upper."""
    return {"yaxis": {**lower, "domain": [0, split - 0.04]}, "yaxis2": {**upper, "domain": [split + 0.04, 1]}}


def limit_lines(levels: Iterable[float], on: str = "y") -> list[Spec]:
    line = {"color": RED, "width": 1, "dash": "dash"}
    return [
        {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "yref": on, "y0": level, "y1": level, "line": line}
        for level in levels
    ]
