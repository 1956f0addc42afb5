"""From whatever a user calls a network to the simulator that reads it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest
from .base import Simulator


def bundled_networks() -> dict[str, Path]:
    """A wheel has them inside the package; a checkout, beside it."""
    package = Path(__file__).parents[1]
    folder = package / "networks" if (package / "networks").is_dir() else package.parent / "networks"
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".dss", ".json")}


def find_network(name: str | os.PathLike[str], folder: Path = Path()) -> tuple[Path, bool]:
    """The file, and whether it is a bundled one. A file of that name comes first."""
    path = folder / Path(str(name).replace("\\", "/")).expanduser()
    bundled = bundled_networks()
    if path.is_file():
        return path.absolute(), False
    if str(name).lower() in bundled:
        return bundled[str(name).lower()], True
    if path.is_dir():
        raise InputError(f'The network "{name}" is a folder. Name its .dss master file, or a pandapower .json file.')
    nearby = [file.name for file in path.parent.glob("*.*") if file.suffix.lower() in (".dss", ".json")]
    advice = suggest(path.name, [*nearby, *bundled])
    raise InputError(f'The network "{name}" is neither a file nor a bundled network.{advice}')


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
