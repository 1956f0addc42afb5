"""A study by ADMM, window after window."""

from collections.abc import Callable, Iterator
from functools import partial

from ...model.case import Case
from ...model.plan import Plan
from ...runtime.checkpoint import Checkpoint, Folder
from ...runtime.workers import Workers
from ..clock import window_clock
from ..rolling import Horizon, Span, spans_of
from .negotiation import Negotiator
from .options import Admm
from .split import split


def coordinate(
    case: Case,
    horizon: Horizon | None,
    options: Admm,
    allow_violations: bool,
    workers: Workers,
    checkpoint: Folder | None,
    progress: Callable[[int, int], object] | None,
) -> Iterator[Plan]:
    """The part of each window that is carried out. A checkpoint keeps each window, and each iteration of the last."""
    spans = spans_of(case.profiles, horizon)
    parts = split(case)
    carry = case.first_carry
    store = Checkpoint(checkpoint, case, spans, allow_violations, options)

    def tell(span: Span, share: float) -> None:
        if progress is not None:
            progress(span.start + int(share * span.kept), case.profiles.periods)

    for k, span in enumerate(spans):
        if (saved := store.load(f"window-{k}")) is None:
            with window_clock([case], span.kept):
                negotiator = Negotiator(case, parts, span, carry, options, workers)
                saved = negotiator.settle(store, allow_violations, partial(tell, span))
            store.save(f"window-{k}", saved)
        plan, carry = saved
        yield plan
