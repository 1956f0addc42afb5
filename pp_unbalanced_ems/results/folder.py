"""Writes a set of files into a folder, all of them or none, and leaves the user's files and edits there alone."""

import itertools
import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..errors import EmsWarning, InputError, some_of
from .earlier_run import DIGESTS, NETWORK, SUMMARY, EarlierRun, digest_of, digest_of_figures
from .long_table import NUMBER_FORMAT, LongTable, as_text
from .staging import NEW, OLD, WriteError, staging_in

FORMAT_VERSION = 1
PARTIAL = "partial"  # the status of a run that stopped early, and its folder beside a complete one


@dataclass(frozen=True)
class _Summary:
    """Written after the files that it lists, whose digests it holds."""

    figures: Mapping[str, object]
    names: list[str]
    inherited: Mapping[str, str] = field(default_factory=dict)  # the digests of earlier files that this run uses

    def text(self, folder: Path) -> str:
        summary = {"format_version": FORMAT_VERSION, **self.figures, "files": self.names}
        digests = {name: digest_of(folder / name) for name in self.names}
        summary[DIGESTS] = {**digests, **self.inherited, SUMMARY: digest_of_figures(summary)}
        return json.dumps(summary, indent=2, allow_nan=False) + "\n"


Content: TypeAlias = str | pd.DataFrame | LongTable | Callable[[], str] | Path | _Summary


def check_folder(folder: Path) -> None:
    """Refuse early a place that cannot become a folder."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise WriteError(f'Cannot write to "{folder}": "{existing}" is a file, not a folder.')
    if not os.access(existing, os.W_OK):
        raise WriteError(f'Cannot write to "{folder}": permission denied.')


def check_folder_for_table(folder: Path, name: str) -> None:
    """A command that writes one table may replace that table, but not a whole run."""
    check_folder(folder)
    others = [earlier for earlier in EarlierRun.of(folder).names if earlier not in (SUMMARY, name)]
    if others:
        raise InputError(f'"{folder}" holds another command\'s results ({some_of(others)}). Choose another folder.')


def write_run(folder: Path, summary: Mapping[str, object], files: Mapping[str, Content]) -> None:
    """Replace those of an earlier run's files that are as it wrote them. No other file is replaced or removed."""
    check_folder(folder)
    try:
        conditions = EarlierRun.of(folder).conditions()
        partial = EarlierRun.of(folder / PARTIAL)
        if conditions and not partial.folder.is_symlink() and partial.summary.get("status") == PARTIAL:
            conditions |= {f"{PARTIAL}/{name}": condition for name, condition in partial.conditions().items()}
        displaced = [name for name in (*files, SUMMARY) if os.path.lexists(folder / name)]
        displaced = [name for name in displaced if not _holds(folder / name, files.get(name))]
        in_use = [name for name in conditions if _is_referred_to(folder / name, files)]
        inherited = {name: digest_of(folder / name) for name in in_use if conditions[name] == "unchanged"}
    except OSError as error:
        raise WriteError(f'Cannot read "{error.filename}": {error.strerror}. Choose another folder.') from None
    _refuse_to_displace(folder, [name for name in displaced if name not in conditions], "no earlier run wrote")
    changed = [name for name in displaced if conditions[name] == "changed"]
    _refuse_to_displace(folder, changed, "has been changed since it was written")
    _refuse_to_displace(folder, [name for name in displaced if name in in_use], "this run has read")

    spare = [name for name in conditions if name not in files and name not in in_use and conditions[name] != "changed"]
    spare = [name for name in spare if conditions[name] == "unchanged" or Path(name).name != NETWORK]
    unknown = [name for name in dict.fromkeys([*displaced, *spare]) if conditions[name] == "unknown"]
    kept = free_name(folder / "kept")
    copies = {f"{kept.name}/{name}": folder / name for name in unknown}
    contents: dict[str, Content] = {**copies, **files, SUMMARY: _Summary(summary, list(files), inherited)}
    write_files(folder, contents, spare)
    if unknown:
        message = f"The earlier run does not tell whether {some_of(unknown)} has been edited"
        warnings.warn(f'{message}, so it is kept in "{kept}".', EmsWarning, stacklevel=2)


def _refuse_to_displace(folder: Path, names: list[str], reason: str) -> None:
    if names:
        raise WriteError(f'"{folder}" holds {some_of(names)}, which {reason}. Move it, or choose another folder.')


def _is_referred_to(path: Path, files: Mapping[str, Content]) -> bool:
    """An earlier run's circuit may be this run's network or a part of it. This run's script then has its path."""
    scripts = [text for name, text in files.items() if name.endswith(".dss") and isinstance(text, str)]
    return path.suffix == ".dss" and any(str(path.resolve()) in text for text in scripts)


def free_name(path: Path) -> Path:
    """The path, or the first like it with a number, at which there is nothing."""
    numbered = (path.with_stem(f"{path.stem}-{k}") for k in itertools.count(2))
    return next(name for name in itertools.chain([path], numbered) if not os.path.lexists(name))


def with_summary(summary: Mapping[str, object], files: Mapping[str, Content]) -> dict[str, Content]:
    return {**files, SUMMARY: _Summary(summary, list(files))}


def place_for_partial(folder: Path) -> Path:
    """The folder itself, unless it holds a run that is not partial."""
    return folder if EarlierRun.of(folder).summary.get("status") in (None, PARTIAL) else folder / PARTIAL


def write_files(folder: Path, files: Mapping[str, Content], remove: Iterable[str] = ()) -> None:
    check_folder(folder)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staging_in(folder) as staging:
            for name, content in files.items():
                _write(staging / NEW / name, content)
            _swap_in(folder, staging, list(files), remove)
    except BaseException as error:
        for path in created:
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()
        if isinstance(error, OSError):
            raise WriteError(f'Cannot write to "{folder}": {error.strerror or error}.') from None
        raise


def _swap_in(folder: Path, staging: Path, names: list[str], remove: Iterable[str]) -> None:
    # The summary goes first and comes last, so that a folder which has one is whole.
    leaving = [name for name in dict.fromkeys([*reversed(names), *remove]) if (folder / name).is_file()]
    moves = [(folder / name, staging / OLD / name) for name in leaving]
    moves += [(staging / NEW / name, folder / name) for name in names]
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        try:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.replace(source)
        except OSError as error:
            raise WriteError(
                f'Cannot write to "{folder}": {error.strerror}. Some of its earlier files are in "{staging / OLD}".'
            ) from None
        raise
    finally:
        inner_folders = {parent for name in (*names, *leaving) for parent in Path(name).parents[:-1]}
        for inner in sorted(inner_folders, reverse=True):
            with suppress(OSError):
                (folder / inner).rmdir()  # if it is empty


def _write(path: Path, content: Content) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, LongTable):
        with path.open("w", encoding="utf-8", newline="") as file:
            file.writelines(content.csv_parts())
    elif isinstance(content, pd.DataFrame):
        _without_formulas(content).to_csv(path, index=False, float_format=NUMBER_FORMAT, lineterminator="\n")
    elif isinstance(content, Path):
        shutil.copy2(content, path)
    elif isinstance(content, _Summary):
        path.write_text(content.text(path.parent), encoding="utf-8")
    else:
        path.write_text(content if isinstance(content, str) else content(), encoding="utf-8")


def _holds(path: Path, content: Content | None) -> bool:
    return isinstance(content, str) and path.is_file() and path.read_text("utf-8", errors="replace") == content


def _without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    for key in table.columns[[not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]]:
        risky = {name: text for name in table[key].unique() if (text := as_text(name)) is not name}
        if risky:
            table = table.assign(**{key: table[key].replace(risky)})
    return table
