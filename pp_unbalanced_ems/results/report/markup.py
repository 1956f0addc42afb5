"""HTML in which every string is text unless it was made here."""

import math
from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup, which is not escaped again."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """`name` may carry a class, as in "p.note". A child is text, `Html`, None, or a list of these."""
    name, _, classes = name.partition(".")
    attributes = {"class": classes.replace(".", " ") or None, **attributes}
    opening = "".join(f' {key}="{escape(str(value))}"' for key, value in attributes.items() if value is not None)
    if name == "input":  # which has no end tag
        return Html(f"<{name}{opening}>")
    return Html(f"<{name}{opening}>{joined(children)}</{name}>")


def joined(children: Iterable[object]) -> Html:
    parts = (
        joined(child) if isinstance(child, list | tuple) else child if isinstance(child, Html) else escape(str(child))
        for child in children
        if child is not None
    )
    return Html("".join(parts))


def table(heads: Sequence[str], rows: Iterable[Sequence[object]], texts: int, most_shown: float = math.inf) -> Html:
    """The columns after the first `texts` hold numbers."""

    def row(cell: str, cells: Sequence[object], shown: bool = True) -> Html:
        marked = [tag(cell + ".number" * (k >= texts), each) for k, each in enumerate(cells)]
        return tag("tr", marked, hidden=None if shown else "")

    body = [row("td", cells, k < most_shown) for k, cells in enumerate(rows)]
    return tag("div.scroll", tag("table", tag("thead", row("th", heads)), tag("tbody", body)))


def amount(value: float, decimals: int = 2) -> str:
    """With more decimals for a small one, and never a negative zero."""
    decimals = 4 if decimals == 2 and 5e-5 <= abs(value) < 0.1 else decimals
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")
