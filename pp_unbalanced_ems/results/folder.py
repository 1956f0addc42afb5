"""Writes a set of files into a folder, all of them or none, and leaves the user's other files there alone."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..errors import InputError, some_of
from .long_table import NUMBER_FORMAT, LongTable, as_text

FORMAT_VERSION = 1
SUMMARY = "summary.json"
PARTIAL = "partial"  # the status of a run that stopped early, and its folder beside a complete one

Content: TypeAlias = str | pd.DataFrame | LongTable | Callable[[], str]


def check_folder(folder: Path) -> None:
    """Refuse early a place that cannot become a folder."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f'Cannot write to "{folder}": "{existing}" is a file, not a folder.')
    if not os.access(existing, os.W_OK):
        raise InputError(f'Cannot write to "{folder}": permission denied.')


def check_folder_for_table(folder: Path, name: str) -> None:
    """A command that writes one table may replace that table, but not a whole run."""
    check_folder(folder)
    if others := [earlier for earlier in _earlier_files(folder) if earlier not in (SUMMARY, name)]:
        raise InputError(f'"{folder}" holds another command\'s results ({some_of(others)}). Choose another folder.')


def write_run(folder: Path, summary: Mapping[str, object], files: Mapping[str, Content]) -> None:
    """Replace an earlier run's files, which its summary lists. A file of the user's is never overwritten."""
    check_folder(folder)
    earlier = _earlier_files(folder)
    foreign = [name for name in (*files, SUMMARY) if name not in earlier and (folder / name).exists()]
    foreign = [name for name in foreign if not _holds(folder / name, files.get(name))]
    if foreign:
        raise InputError(f'"{folder}" holds {some_of(foreign)}, which no earlier run wrote. Choose another folder.')
    if earlier and not (folder / PARTIAL).is_symlink() and _status(folder / PARTIAL) == PARTIAL:
        earlier += [f"{PARTIAL}/{name}" for name in _earlier_files(folder / PARTIAL)]
    write_files(folder, with_summary(summary, files), earlier)


def with_summary(summary: Mapping[str, object], files: Mapping[str, Content]) -> dict[str, Content]:
    text = json.dumps({"format_version": FORMAT_VERSION, **summary, "files": list(files)}, indent=2, allow_nan=False)
    return {**files, SUMMARY: text + "\n"}


def place_for_partial(folder: Path) -> Path:
    """The folder itself, unless it holds a run that is not partial."""
    return folder if _status(folder) in (None, PARTIAL) else folder / PARTIAL


def write_files(folder: Path, files: Mapping[str, Content], remove: Iterable[str] = ()) -> None:
    check_folder(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            _swap_in(folder, staging, files, remove)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except BaseException as error:
        for path in created:
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()
        if isinstance(error, OSError):
            raise InputError(f'Cannot write to "{folder}": {error.strerror or error}.') from None
        raise


def _swap_in(folder: Path, staging: Path, files: Mapping[str, Content], remove: Iterable[str]) -> None:
    new = staging / "new"
    old = staging / "old"
    new.mkdir()
    old.mkdir()
    for name, content in files.items():
        (new / name).parent.mkdir(exist_ok=True)
        _write(new / name, content)
    # The summary goes first and comes last, so that a folder which has one is whole.
    leaving = [name for name in dict.fromkeys([*reversed(list(files)), *remove]) if (folder / name).is_file()]
    moves = [(folder / name, old / name) for name in leaving] + [(new / name, folder / name) for name in files]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    finally:
        for inner in sorted(
            {parent for name in (*files, *leaving) for parent in Path(name).parents[:-1]}, reverse=True
        ):
            with suppress(OSError):
                (folder / inner).rmdir()  # if it is empty


def _write(path: Path, content: Content) -> None:
    if isinstance(content, LongTable):
        with path.open("w", encoding="utf-8", newline="") as file:
            file.writelines(content.csv_parts())
    elif isinstance(content, pd.DataFrame):
        _without_formulas(content).to_csv(path, index=False, float_format=NUMBER_FORMAT, lineterminator="\n")
    else:
        path.write_text(content if isinstance(content, str) else content(), encoding="utf-8")


def _earlier_files(folder: Path) -> list[str]:
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if isinstance(summary["format_version"], int):
            return [SUMMARY, *(name for name in summary["files"] if _is_inside(folder, name))]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return []


def _status(folder: Path) -> object:
    """Of the run in a folder; None if it holds no run."""
    return json.loads((folder / SUMMARY).read_text(encoding="utf-8")).get("status") if _earlier_files(folder) else None


def _is_inside(folder: Path, name: str) -> bool:
    """Directly, or in a scenario's own folder."""
    inner, _, file = name.rpartition("/")
    in_scenario = inner.startswith("scenario-") and Path(inner).name == inner and not (folder / inner).is_symlink()
    return Path(file).name == file and (name == file or in_scenario)


def _holds(path: Path, content: Content | None) -> bool:
    return isinstance(content, str) and path.is_file() and path.read_text("utf-8", errors="replace") == content


def _without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    for key in table.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]]:
        risky = {name: text for name in table[key].unique() if (text := as_text(name)) is not name}
        if risky:
            table = table.assign(**{key: table[key].replace(risky)})
    return table
