"""Reads a study file."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..profiles.encoding import decode

FORMAT_VERSION = 1
MAX_BYTES = 20_000_000
_WINDOWS_PATH = re.compile(r'"([^"\n\']*\\[^"\n\']*\.(?:dss|json|csv|tsv|txt|xlsx|parquet))"', re.IGNORECASE)


def read_study_file(path: Path) -> dict[str, Any]:
    """Its keys, which are the arguments of `Study`."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f'The study file "{path}" is larger than {MAX_BYTES // 10**6} MB.')
        text = decode(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f'Cannot read the study file "{path}": {error.strerror}.') from None
    # In TOML, "data\new.csv" would hold a line break.
    text = _WINDOWS_PATH.sub(lambda match: '"' + re.sub(r"\\+", "/", match[1]) + '"', text)
    try:
        keys = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        shown = f" The line reads {line!r:.120}." if line else ""  # as a literal, a no-break space shows
        raise InputError(f'The study file "{path}" is not valid TOML: {error}.{shown}') from None
    version = keys.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise InputError(f'"{path}" has format_version {version!r}; this release reads {FORMAT_VERSION}. Upgrade it.')
    if "network" not in keys:
        raise InputError(f'The study file "{path}" names no network. Add a line such as network = "ieee13".')
    return keys
