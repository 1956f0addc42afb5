"""From the name of a network to its file."""

import os
from pathlib import Path

from ..errors import InputError, suggest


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
