"""The JSON Schema of a study file, for editors."""

from functools import reduce
from operator import or_
from typing import Any, Literal

from pydantic import Field, create_model
from pydantic.json_schema import GenerateJsonSchema

from ..devices.kinds import KINDS
from ..formulations.base import Formulation
from ..formulations.registry import FORMULATIONS, find_formulation
from ..parameters import KEYS_HEADING, Listed
from ..profiles.options import ProfileFile
from ..solvers.options import Solver
from .file import FORMAT_VERSION
from .settings import all_settings


class _Generator(GenerateJsonSchema):
    """TOML has no null, and a title would only repeat the key."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        if isinstance(schema.get("default"), bool | int | float | str):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def study_schema() -> dict[str, Any]:
    formulations = [_with_name(type(find_formulation(name))) for name in FORMULATIONS]
    formulation = reduce(or_, formulations, Literal[tuple(FORMULATIONS)])
    settings = all_settings()
    described = {key: field.description for key, field in settings.model_fields.items()}
    keys: dict[str, Any] = {
        "format_version": (
            Literal[FORMAT_VERSION],
            Field(default=FORMAT_VERSION, description="Of this file's format."),
        ),
        "network": (str, Field(description="The path of a .dss or pandapower .json file, or a bundled name.")),
        "profiles": (Listed[str | ProfileFile], Field(default=(), description="The files of the time series.")),
        "formulation": (formulation, Field(default="sequential", description=described["formulation"])),
        "solver": (str | Solver, Field(default=None, description=described["solver"])),
    }
    for key, kind in KINDS.items():
        summary = (kind.__doc__ or "").partition("\n")[0]
        keys[key] = (Listed[kind], Field(default=(), description=summary))  # type: ignore[valid-type]
    schema = create_model("Study", __base__=settings, **keys).model_json_schema(schema_generator=_Generator)
    for table in schema["$defs"].values():
        table["description"] = table.get("description", "").partition(KEYS_HEADING.strip())[0].strip()
    return {**schema, "$schema": _Generator.schema_dialect, "description": "A study file of pp-unbalanced-ems."}


def _with_name(kind: type[Formulation]) -> type[Formulation]:
    name: Any = (Literal[kind.kind], Field(description="The formulation that the other keys are options of."))
    return create_model(kind.__name__, __base__=kind, name=name)
