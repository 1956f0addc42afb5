"""The one loop over windows. What is done in a window is its step's affair."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ..errors import SolveError
from ..model.plan import Plan, join
from ..model.system import CarriedState
from ..profiles.table import Profiles
from ..runtime.checkpoint import Checkpoint
from .windows import Span, Windows

R = TypeVar("R")
Progress = Callable[[int, int], object]  # is told how much is done, of how much


@dataclass(frozen=True)
class Outcome:
    """Of one window. Without scenarios there is one plan and one state."""

    plans: Sequence[Plan]  # of the periods that are carried out
    states: Sequence[CarriedState]  # after those
    values: Mapping[str, float] = field(default_factory=dict)  # on a front: the expected terms, over the whole window
    revised: int = 0  # so many earlier windows are planned anew, and the plans begin with them


Step = Callable[[Span, Sequence[CarriedState]], Outcome]


class WindowLoop:
    """A step that raises leaves it as it was."""

    def __init__(self, windows: Windows, profiles: Profiles, states: Sequence[CarriedState], period: int = 0) -> None:
        self.windows = windows
        self.states = states
        self.period = period  # the next to be planned
        self.history: list[Sequence[Plan]] = []  # of each window
        self._profiles = profiles

    @property
    def done(self) -> bool:
        return self.period >= self.windows.periods

    def plans(self) -> list[Plan]:
        """All that has been carried out, in each scenario."""
        return [join(plans) for plans in zip(*self.history, strict=True)]

    def advance(self, step: Step) -> Outcome:
        outcome = step(self.windows.at(self.period), self.states)
        self.accept(outcome)
        return outcome

    def accept(self, outcome: Outcome) -> None:
        for _ in range(outcome.revised):
            self.period -= self.history.pop()[0].periods
        self.history.append(outcome.plans)
        self.states = outcome.states
        self.period += outcome.plans[0].periods

    def finish(self, step: Step, progress: Progress | None = None) -> list[Plan]:
        while not self.done:
            self.advance(step)
            if progress is not None:
                progress(self.period, self.windows.periods)
        return self.plans()

    def run(self, step: Step, result_of: Callable[[list[Plan]], R], progress: Progress | None = None) -> R:
        """If a window fails, the error's `partial` is the result of those before it."""
        try:
            plans = self.finish(step, progress)
        except SolveError as error:
            if self.history:
                at = self._profiles.label(self.period)
                error.args = (
                    f"The run stopped at {at}, after {self.period} of {self.windows.periods} periods. {error}",
                )
                error.partial = result_of([replace(plan, stopped=str(error)) for plan in self.plans()])
            raise
        return result_of(plans)


def remembered(step: Step, store: Checkpoint, piece: Callable[[Span], str]) -> Step:
    """The step, unless the checkpoint has its outcome under the name `piece(span)`."""

    def remembering(span: Span, states: Sequence[CarriedState]) -> Outcome:
        outcome = store.load(piece(span))
        if outcome is None:
            outcome = step(span, states)
            store.save(piece(span), outcome)
        return outcome

    return remembering
