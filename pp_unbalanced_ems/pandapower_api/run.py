"""A study in one call, as `runopp` is."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandapower as pp

from ..devices.base import Device
from ..errors import EmsWarning, InputError
from ..results.result import Result
from ..simulators.pandapower.series import split_profiles
from ..study.study import Study
from .result_tables import PREFIX, result_tables

_NAMING_NO_COLUMN = {"step_minutes", "start", "end", "regulators", "horizon", "formulation", "solver"}


def runems(
    net: Any, profiles: Any = None, *, devices: Sequence[Device] = (), allow_violations: bool = False, **keys: Any
) -> Result:
    """Schedule the net's controllable elements and `devices`, validate the schedule, and fill `net.res_ems_*`.

    `profiles` and `keys` are those of `Study`. `profiles` may also map a table and a column, such as
    `("load", "p_mw")`, to a DataFrame with a column for each element. The net's other tables stay as they are:
    `result.apply(net, period)` writes a period into them.
    """
    require_net(net, "runems")
    if keys.get("scenario"):
        raise InputError("runems fills the net with one schedule, and scenarios have one each. Use Study(...).solve().")
    study = Study(net, profiles, **keys).add(*devices)
    warn_of_idle_columns(profiles, devices, keys)
    result = study.solve(allow_violations=allow_violations)
    tables = result_tables(net, result)
    for stale in [key for key in net if key.startswith(PREFIX)]:
        del net[stale]
    net.update(tables)
    return result


def warn_of_idle_columns(profiles: Any, devices: Sequence[Device], keys: Mapping[str, Any]) -> None:
    """Only a device or a key such as `grid` can name a column."""
    if split_profiles(profiles)[1] is not None and not devices and keys.keys() <= _NAMING_NO_COLUMN:
        message = (
            'Nothing uses the named columns of profiles. Refer to them, as in grid=Grid(price="price"), or give the '
            'columns of the net\'s elements as {("load", "p_mw"): frame}.'
        )
        warnings.warn(message, EmsWarning, stacklevel=3)


def require_net(net: Any, caller: str) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{caller} takes a pandapower net, not a {type(net).__name__}. Study takes files and names.")
