"""report.html: one page that needs no network."""

import base64
import hashlib
import json
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from ...errors import EmsWarning
from ..answer import Answer
from ..earlier_run import SUMMARY
from ..steps import Tally
from . import answer, catalogue, many
from .chart import Chart, Spec
from .devices import dispatch
from .extremes import extreme_buses
from .fleet import device_list, listed_assets, totals_by_kind
from .markup import Html, joined, tag
from .schedules import packed_schedules
from .view import View

_DETAIL_PERIODS = 168


def page(
    result: Answer | many.ScenariosLike,
    files: Collection[str],
    front: tuple[many.FrontLike, int] | None = None,
    scenario: tuple[str, str] | None = None,
) -> str:
    """`files` lie beside it. `front` is its front and its point there; `scenario`, its name and plotly.js's path."""
    failures: list[str] = []

    def guarded(name: str, make: Callable[[], Any]) -> Any:
        """A flaw in one part of the page must not cost the user the run folder."""
        try:
            return make()
        except Exception as error:
            failures.append(f'The part "{name}" could not be made: {type(error).__name__}: {error}')
            warnings.warn(f"report.html: {failures[-1]}", EmsWarning, stacklevel=2)
            return None

    if isinstance(result, Answer):
        view = View(result)
        title = "Schedule" if scenario is None else f"Scenario {scenario[0]}"
        title = "Closed loop" if view.plan.records_of(Tally) else title
        top = [guarded("answer", partial(answer.of_result, view)), guarded("kinds", partial(totals_by_kind, view))]
        extremes = guarded("extremes", partial(extreme_buses, view))
        devices, schedules = guarded("devices", partial(_devices, view)) or (None, None)
        bottom = [extremes, devices]
        drawings = dict(_drawings_of(view, "prices.csv" in files))
    else:
        views = many.Views(result)
        view = views.first
        title = f"Schedule for {len(views.each)} scenarios"
        top = [guarded("answer", partial(answer.of_scenarios, views))]
        bottom = []
        schedules = None
        drawings = {name: partial(draw, views) for name, draw in catalogue.OF_SCENARIOS.items()}
    if front is not None:
        title += f" at point {front[1]} of the front" + (", the knee" if front[0].table["knee"][front[1]] else "")
        drawings = {"front": partial(many.front, *front), **drawings}
    charts = {name: chart for name, draw in drawings.items() if (chart := guarded(name, draw)) is not None}
    links = [
        tag("a", name, href=quote(name))
        for name in (SUMMARY, *files)
        if "/" not in name and not name.endswith((".html", ".js"))
    ]
    body = [
        None if scenario is None else tag("nav", tag("a", "← All scenarios", href="../report.html")),
        answer.heading(title, result.status, view),
        answer.notices("bad", "Faults", result.faults),
        answer.notices("fair", "Missing from this page", failures),
        top,
        tag("noscript", tag("p", "The figures need JavaScript.")),
        tag("section.charts", _figures(charts)),
        bottom,
        tag(
            "footer",
            tag("p", "Beside this page: ", links),
            tag("p", f"pp-unbalanced-ems {version('pp-unbalanced-ems')}, solved in {result.seconds:.1f} s"),
        ),
    ]
    data = {"figures": {name: chart.figure() for name, chart in charts.items()}, "schedules": schedules}
    return _document(title, tag("main", body), data, scenario and scenario[1])


def _devices(view: View) -> tuple[Html, Spec]:
    assets = listed_assets(view)
    return device_list(view, assets), packed_schedules(view, assets)


def _drawings_of(view: View, with_prices: bool) -> Iterator[tuple[str, Callable[[], Chart | None]]]:
    for name, draw in catalogue.of_result(view.outputs).items():
        if name != "prices" or with_prices:
            yield name, partial(draw, view)
        if name == "dispatch" and view.time.grouped:
            yield "dispatch_detail", partial(_detail, view)


def _detail(view: View) -> Chart:
    """Means over days hide what the devices do within them."""
    first = int(np.clip(view.grid_kw.argmax() - _DETAIL_PERIODS // 2, 0, view.plan.periods - _DETAIL_PERIODS))
    chart = dispatch(View(view.result, range(first, first + _DETAIL_PERIODS)))
    chart.title = "Dispatch in detail"
    chart.note = f"The {_DETAIL_PERIODS} periods around the highest import."
    return chart


def _figures(charts: dict[str, Chart]) -> list[Html]:
    """Two to a row; one that would stand alone takes the whole row."""
    figures = []
    row_is_open = False
    narrow = [not chart.wide for chart in charts.values()] + [False]
    for k, (name, chart) in enumerate(charts.items()):
        wide = chart.wide or not (row_is_open or narrow[k + 1])
        row_is_open = not (wide or row_is_open)
        caption = tag("figcaption", tag("h2", chart.title), tag("p.note", chart.note))
        canvas = tag("div.canvas", id=name, style=f"min-height: {chart.figure()['layout']['height']}px")
        figures.append(tag("figure.card" + ".wide" * wide, caption, canvas))
    return figures


@cache
def plotly_js() -> str:
    """From the installed package, without importing it."""
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _document(title: str, main: Html, data: Spec, library_path: str | None) -> str:
    """The browser is told to run these scripts alone, and to fetch nothing."""
    style, *ours = (Path(__file__).with_name(name).read_text("utf-8") for name in ("page.css", "page.js", "search.js"))
    inline = ours if library_path else [plotly_js(), *ours]
    hashes = [f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'" for text in inline]
    scripts = " ".join([*hashes, *["'self'", "file:"] * bool(library_path)])
    policy = (
        f"default-src 'none'; script-src {scripts}; style-src 'unsafe-inline'; img-src data: blob:; base-uri 'none'"
    )
    texts = {name: json.dumps(part, separators=(",", ":"), allow_nan=False) for name, part in data.items()}
    parts = [
        Html('<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{policy}">'),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'),
        tag("title", f"{title} · pp-unbalanced-ems"),
        tag("style", Html(style)),
        Html("</head>\n<body>"),
        main,  # before the scripts, so that the answer shows at once
        [
            tag("script", Html(text.replace("<", "\\u003c")), type="application/json", id=name)
            for name, text in texts.items()
        ],
        tag("script", src=library_path) if library_path else None,
        [tag("script", Html(text)) for text in inline],
        Html("</body></html>\n"),
    ]
    return joined(parts)
