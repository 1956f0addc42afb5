"""The figures of a result, and the page that shows them. Nothing is imported before either is asked for."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from ..folder import Content

if TYPE_CHECKING:
    from ..answer import Answer
    from .many import FrontLike, ScenariosLike
    from .plots import Plots

PAGE = "report.html"
_LIBRARY = "plotly.min.js"


def page_file(result: "Answer | ScenariosLike", files: Iterable[str], **place: Any) -> dict[str, Content]:
    """The page of a run folder that has these other files."""
    from .page import page

    return {PAGE: partial(page, result, list(files), **place)}


def scenario_page_file(result: "Answer", files: Iterable[str], name: str) -> dict[str, Content]:
    """The scenarios' pages share the `library_file` one folder up, which is nearly all of a page's size."""
    return page_file(result, files, scenario=(name, f"../{_LIBRARY}"))


def library_file() -> dict[str, Content]:
    from .page import plotly_js

    return {_LIBRARY: plotly_js}


def result_plots(result: "Answer") -> "Plots":
    from .catalogue import of_result
    from .plots import Plots
    from .view import View

    return Plots(of_result(result._outputs()), partial(View, result), result._plan.periods)


def scenario_plots(result: "ScenariosLike") -> "Plots":
    from .catalogue import OF_SCENARIOS
    from .many import Views
    from .plots import Plots

    return Plots(OF_SCENARIOS, partial(Views, result), next(iter(result.scenarios.values()))._plan.periods)


def front_plots(front: "FrontLike") -> "Plots":
    from .catalogue import OF_FRONT
    from .plots import Plots

    return Plots(OF_FRONT, lambda _: front, None)
