import ast
from pathlib import Path

import pp_unbalanced_ems

PACKAGE = Path(pp_unbalanced_ems.__file__).parent
TOP_DOWN = "__main__ cli pandapower_api study strategies runtime results validation simulators model formulations"
LAYERS = [*TOP_DOWN.split(), "solvers", "devices", "profiles", "feeder", "parameters", "errors", "__init__"]


def imports():
    """Each importing layer and file, with the full name that it imports."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[0], path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = ["", *parts[: -node.level]] if node.level else []
                yield parts[0], path.name, [*base, *(node.module or node.names[0].name).split(".")]


def test_imports_point_one_way():
    inside = [(layer, file, name[1]) for layer, file, name in imports() if not name[0]]
    assert len(inside) > 100
    assert [entry for entry in inside if LAYERS.index(entry[2]) < LAYERS.index(entry[0])] == []


def test_only_the_simulators_import_a_simulator():
    users = {layer for layer, _, name in imports() if name[0] in ("dss", "opendssdirect", "pandapower")}
    assert users == {"simulators", "pandapower_api"}


def test_every_public_name_can_be_imported():
    assert all(getattr(pp_unbalanced_ems, name).__name__ == name for name in pp_unbalanced_ems.__all__)
