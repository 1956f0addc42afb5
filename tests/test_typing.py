"""What an editor, a type checker and `help()` see."""

import importlib.metadata
import json
import pydoc
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import jsonschema
import pytest
from typer.testing import CliRunner

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.cli import app

ROOT = Path(__file__).parents[1]
SCRIPT = """
import pp_unbalanced_ems as ems

battery = ems.Storage(name="ess", bus=671, kva=500, kwh=1000, p_max_kw="most")
study = ems.Study("ieee13", limits=ems.Limits(exclude_buses=["650"]), grid={"price": 0.2}, storage=[battery])
cost: float = study.add(ems.Shedding(price=2, loads=["671"])).solve().cost
version: str = ems.__version__
ems.Storage(name="ess", kwhh=1)  # wrong
ems.Storage(name="ess", kwh="full")  # wrong
ems.Storrage  # wrong
study.solve().costs  # wrong
study.closed_loop().step().periods.upper()  # wrong
"""


def test_a_type_checker_sees_every_public_name_of_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    site = next((tmp_path / "venv").rglob("site-packages"))
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    for library in ("pydantic", "pydantic_core"):  # it needs no others to know the keys
        (site / library).symlink_to(Path(importlib.import_module(library).__file__).parent)
    (tmp_path / "script.py").write_text(SCRIPT + "".join(f"reveal_type(ems.{name})\n" for name in ems.__all__))
    command = [sys.executable, "-m", "mypy", "--python-executable", tmp_path / "venv/bin/python", "script.py"]
    printed = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True).stdout.splitlines()
    flagged = {int(line.split(":")[1]) for line in printed if ": error:" in line}
    assert flagged == {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    revealed = [line for line in printed if "Revealed type" in line]
    assert len(revealed) == len(ems.__all__)
    assert all('is "def (' in line for line in revealed)


def test_every_public_name_can_be_imported():
    assert all(getattr(ems, name).__name__ == name for name in ems.__all__)
    assert ems.__version__ == importlib.metadata.version("pp-unbalanced-ems")


def test_help_shows_the_meaning_of_a_key():
    assert "kwh: Its capacity, in kWh." in pydoc.render_doc(ems.Storage)


@pytest.fixture(scope="module")
def schema():
    return json.loads(CliRunner().invoke(app, ["schema"]).stdout)


def test_every_key_in_the_schema_has_a_description(schema):
    tables = {"study": schema, **schema["$defs"]}
    keys = {f"{name}.{key}": about for name, table in tables.items() for key, about in table["properties"].items()}
    assert len(keys) > 300
    assert [key for key, about in keys.items() if not about.get("description")] == []


def test_schema_takes_every_study_file_and_flags_a_wrong_key(schema):
    validator = jsonschema.Draft202012Validator(schema)
    paths = [*ROOT.glob("examples/*.toml"), *ROOT.glob("*/demos/*.toml"), *ROOT.glob("tests/released/*/*.toml")]
    assert len(paths) > 8
    for path in paths:
        validator.validate(tomllib.loads(path.read_text()))
    for wrong in ({"storage": [{"name": "ess", "kwhh": 1}]}, {"regulators": "optimise"}, {"limit": {}}):
        assert not validator.is_valid({"network": "ieee13", **wrong})
