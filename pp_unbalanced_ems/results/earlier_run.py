"""The run that a folder holds already, and which of its files are still as it wrote them."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

SUMMARY = "summary.json"
DIGESTS = "sha256"
NETWORK = "network.dss"  # the one file that is there to be edited and used as input
_COPYING_SECONDS = 2.0  # a plain copy of a folder dates its files this far apart, in any order

Condition = Literal["unchanged", "changed", "unknown"]


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of_figures(summary: Mapping[str, Any]) -> str:
    """A summary cannot hold the digest of its own bytes, so it holds that of its values."""
    figures = {key: value for key, value in summary.items() if key not in (DIGESTS, "files")}
    return hashlib.sha256(json.dumps(figures).encode()).hexdigest()


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    summary: Mapping[str, Any]  # empty if the folder holds no run
    names: list[str]  # of the files that it lists, the summary first

    @classmethod
    def of(cls, folder: Path) -> "EarlierRun":
        try:
            summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
            if isinstance(summary["format_version"], int):
                listed = dict.fromkeys([SUMMARY, *summary["files"], *summary.get(DIGESTS, {}).keys()])
                return cls(folder, summary, [name for name in listed if _is_inside(folder, name)])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        return cls(folder, {}, [])

    def conditions(self) -> dict[str, Condition]:
        """Of the listed files that are there."""
        return {name: self._condition(name) for name in self.names if (self.folder / name).exists()}

    def _condition(self, name: str) -> Condition:
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return "changed"
        if DIGESTS not in self.summary:
            return self._condition_by_date(path)
        digest = digest_of_figures(self.summary) if name == SUMMARY else digest_of(path)
        return "unchanged" if self.summary[DIGESTS].get(name) == digest else "changed"

    def _condition_by_date(self, path: Path) -> Condition:
        """For a summary without digests, which was written after its files."""
        later_seconds = (path.stat().st_mtime_ns - (self.folder / SUMMARY).stat().st_mtime_ns) / 1e9
        if path.name == NETWORK:
            return "changed" if later_seconds > 0 else "unknown"
        if later_seconds > _COPYING_SECONDS:
            return "changed"
        return "unknown" if later_seconds > 0 else "unchanged"


def _is_inside(folder: Path, name: str) -> bool:
    """Directly, or in a scenario's own folder."""
    inner, _, file = name.rpartition("/")
    in_scenario = inner.startswith("scenario-") and Path(inner).name == inner and not (folder / inner).is_symlink()
    return Path(file).name == file and (name == file or in_scenario)
