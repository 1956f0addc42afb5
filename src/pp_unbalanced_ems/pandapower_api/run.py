"""A study in one call, as `runopp` is."""

from collections.abc import Sequence
from typing import Any

import pandapower as pp

from ..devices.base import Device
from ..errors import InputError
from ..results.result import Result
from ..study.study import Study
from .result_tables import PREFIX, result_tables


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
    result = Study(net, profiles, **keys).add(*devices).solve(allow_violations=allow_violations)
    tables = result_tables(net, result)
    for stale in [key for key in net if key.startswith(PREFIX)]:
        del net[stale]
    net.update(tables)
    return result


def require_net(net: Any, caller: str) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{caller} takes a pandapower net, not a {type(net).__name__}. Study takes files and names.")
