"""The base of everything that users type: checked once, never changed, the same in Python and in a study file."""

import inspect
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema, WrapValidator

from .errors import InputError, suggest

KEYS_HEADING = "\n\nKeys:\n"
T = TypeVar("T")


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_ | str):
        raise ValueError("must be a number")
    return value


def _text(value: Any) -> Any:
    return str(value) if is_whole(value) else value


def _series(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValidationError:
        raise ValueError("must be a finite number or the name of a profile column") from None


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [value] if isinstance(value, str | int | Mapping | BaseModel) else value


class _OneOrMany:
    def __get_pydantic_json_schema__(self, core_schema: Any, handler: Any) -> dict[str, Any]:
        many = handler(core_schema)
        return {"anyOf": [many["items"], many]}


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
PositiveShare = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[int, BeforeValidator(_number), Field(ge=0)]
Name = Annotated[
    str,
    BeforeValidator(_text),
    Field(min_length=1, pattern=r"^[^\x00-\x1f\x7f]*$"),
    WithJsonSchema({"type": ["string", "integer"], "minLength": 1}),
]
Series = Annotated[Number | str, WrapValidator(_series)]  # a constant, or the name of a profile column

if TYPE_CHECKING:  # what a user may pass; what is kept is a text or a tuple
    BusName: TypeAlias = str | int
    Many: TypeAlias = Sequence[T]
    Listed: TypeAlias = Sequence[T]
else:
    BusName = Name
    Many = tuple[T, ...]
    Listed = Annotated[tuple[T, ...], BeforeValidator(_listed), _OneOrMany()]  # one alone needs no list


class Parameters(BaseModel):
    """Raises `InputError` for a wrong value or an unknown key. Subclasses check across keys in `check`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems = dict.fromkeys(self._describe(problem) for problem in error.errors())
            raise InputError(f"{self._title(values.get('name'))}: {' '.join(problems)}") from None
        self.check()

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """Has `help()` show the meaning of each key."""
        lines = [f"    {key}: {field.description}" for key, field in cls.model_fields.items() if field.description]
        if lines:
            cls.__doc__ = inspect.cleandoc(cls.__doc__ or "") + KEYS_HEADING + "\n".join(lines)

    def check(self) -> None:
        """Refuse values that contradict each other."""

    @property
    def title(self) -> str:
        """How messages name it: `storage "ess_47"`."""
        return self._title(getattr(self, "name", None))

    def refuse(self, reason: str) -> InputError:
        return InputError(f"{self.title}: {reason}")

    def given(self) -> dict[str, Any]:
        """The values that were typed, without the defaults."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some values changed."""
        return type(self)(**{**self.given(), **changes})

    @classmethod
    def _title(cls, name: object) -> str:
        kind = getattr(cls, "kind", cls.__name__.lower())
        return kind if name is None else f'{kind} "{name}"'

    @classmethod
    def _describe(cls, problem: Any) -> str:
        key = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return f"in {key}, {str(cause).removeprefix(key + ': ')}"
        if problem["type"] == "extra_forbidden":
            return f'unknown key "{key}".{suggest(key, cls.model_fields)}'
        if problem["type"] == "missing":
            return f"{key} is missing."
        if problem["type"] == "string_pattern_mismatch":
            return f"{key} must not hold control characters."
        if problem["type"] == "literal_error" and key in cls.model_fields:
            choices = _literals(cls.model_fields[key].annotation)
            return f'{key} cannot be "{problem["input"]}".{suggest(str(problem["input"]), choices)}'
        reason = str(cause) if cause else problem["msg"].replace("Input should", "must")
        return f"{key} {reason[0].lower()}{reason[1:]}, not {problem['input']!r:.60}."


def is_whole(value: object) -> bool:
    """Whether an argument is a whole number, and not a flag."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def shown(value: float | str, unit: str) -> str:
    """A number with its unit, or the name of a profile column."""
    return f'"{value}"' if isinstance(value, str) else f"{value:,g} {unit}".rstrip()


def _literals(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [choice for part in get_args(annotation) for choice in _literals(part)]
