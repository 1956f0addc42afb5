"""From whatever a user calls a network to the simulator that reads it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .base import Simulator
from .finding import bundled_networks, find_network

__all__ = ["bundled_networks", "find_network", "open_network", "take_element_profiles"]


def take_element_profiles(network: Any, profiles: Any, folder: Path) -> tuple[Any, Any]:
    """Profiles of a pandapower net's own columns, such as `("load", "p_mw")`, go to its simulator. Returns the rest."""
    keyed = isinstance(profiles, Mapping) or getattr(getattr(profiles, "columns", None), "nlevels", 1) > 1
    if not keyed or isinstance(network, Simulator):
        return network, profiles
    source = find_network(network, folder)[0] if isinstance(network, str | os.PathLike) else network
    if not _is_pandapower(source):
        return network, profiles
    from .pandapower import Pandapower
    from .pandapower.series import split_profiles

    by_element, named = split_profiles(profiles)
    return Pandapower(source, by_element), named


def _is_pandapower(network: Any) -> bool:
    return network.suffix.lower() == ".json" if isinstance(network, Path) else type(network).__name__ == "pandapowerNet"


def open_network(network: Any, folder: Path = Path()) -> Simulator:
    if isinstance(network, Simulator):
        return network
    embed = False
    if isinstance(network, str | os.PathLike):
        network, embed = find_network(network, folder)
    is_file = isinstance(network, Path)
    if _is_pandapower(network):
        from .pandapower import Pandapower

        return Pandapower(network)
    if not is_file and not (hasattr(network, "Text") and hasattr(network, "Circuit")):
        raise InputError(
            "network must be a pandapower net, an OpenDSSDirect engine, the path of a .dss or .json file, or one of "
            f"{', '.join(bundled_networks())}; not a {type(network).__name__}."
        )
    from .opendss import OpenDSS

    return OpenDSS(network, embed=embed)
