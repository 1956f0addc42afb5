"""A study's keys, other than its network, profiles and devices."""

from functools import cache
from typing import Any

from pydantic import Field, create_model

from ..devices.grid import Grid
from ..features.power_quality.feature import PowerQualityKeys
from ..features.registry import FEATURES
from ..features.taps.feature import TapsKeys
from ..model.objective import Objective
from ..parameters import Listed, Parameters, Positive, Series
from ..solvers.options import Solver
from ..strategies.pareto import Knee
from ..strategies.stochastic import Stochastic
from ..strategies.windows import Horizon
from .scenarios import Actual, Scenario


class Loads(Parameters):
    """What a study changes of all the network's loads."""

    scale: Series | None = Field(
        default=None, description="Multiplies every load, as OpenDSS's loadmult does. A number or a profile column."
    )


class Settings(TapsKeys, PowerQualityKeys):
    """Those that belong to no one feature."""

    step_minutes: Positive | None = Field(
        default=None, description="The length of a period, in minutes; by default that of the profiles."
    )
    start: Any = Field(default=None, description="The time from which the profiles are used.")
    end: Any = Field(default=None, description="The time up to which the profiles are used.")
    formulation: Any = Field(
        default="sequential", description="The model of the network: a name, or a table of a name and options."
    )
    grid: Listed[Grid] = Field(default=(), description="The prices and limits at the network's sources.")
    loads: Loads = Field(default=Loads(), description="Changes to all loads.")
    objective: Objective = Field(default=Objective(), description="What is minimised.")
    actual: Actual | None = Field(
        default=None, description="How the profiles turn out. It makes the study a closed loop."
    )
    horizon: Horizon | None = Field(
        default=None, description="Plans the study in rolling windows; by default it is one window."
    )
    scenario: Listed[Scenario] = Field(default=(), description="The ways that the profiles may turn out.")
    stochastic: Stochastic | None = Field(default=None, description="How the scenarios are weighed.")
    knee: Knee | None = Field(default=None, description="Carries out the knee of each window's front.")
    solver: Solver = Field(default=Solver(), description="The solver and its limits.")

    def __reduce__(self) -> tuple[Any, ...]:
        """The class of `all_settings` is made at run time, so pickle cannot find it by name."""
        return _blank_settings, (), self.__getstate__()


@cache
def all_settings() -> type[Settings]:
    """With the keys of every feature too."""
    keys: dict[str, Any] = {
        key: (field.annotation, field) for feature in FEATURES for key, field in feature.keys.model_fields.items()
    }
    return create_model("Settings", __base__=Settings, **keys)


def _blank_settings() -> Settings:
    return object.__new__(all_settings())
