"""The README's code, the examples and the wheel, as a user meets them."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import pp_unbalanced_ems as ems
from pp_unbalanced_ems.devices.kinds import KINDS
from pp_unbalanced_ems.study.settings import all_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "networks" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*arguments, cwd, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_readme_code_runs_and_its_constraints_cost_something():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    assert names["result"].status == "optimal"
    constrained = names["study"].solve(names["model"])
    assert constrained.cost > names["result"].cost
    assert constrained.voltages.query("bus == '611' and period == 2").vm_pu.item() > 0.968 - 1e-5


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example_script_runs(path, tmp_path):
    assert python(path, cwd=tmp_path).strip()


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_example_study_runs(path, tmp_path):
    python("-m", "pp_unbalanced_ems", "run", path, "--out", "run", cwd=tmp_path)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["status"] in ("optimal", "realised")


def test_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "import pp_unbalanced_ems.cli as cli; print(cli.__file__); cli.main()"
    printed = python("-c", code, "demo", "ieee13", cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert printed.startswith(str(tmp_path / "site")) and "optimal" in printed


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []


def test_every_key_is_in_the_manual():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    classes = [all_settings(), *(getattr(ems, name) for name in ems.__all__)]
    keys = {*KINDS, *(key for own in classes for key in getattr(own, "model_fields", ()))}
    assert {key for key in keys if not re.search(rf"\b{key}\b", text)} == set()
