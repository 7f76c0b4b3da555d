"""The package's shape: what the wheel holds and needs. `make lint` checks which folder may import what."""

import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import grimp
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_folder_of_code_is_a_package():
    """The build, the digest of the code and the import rules all go by `__init__.py`."""
    tops = [path.parent for path in ROOT.glob("*/__init__.py")]
    assert not {path.parent for top in tops for path in top.rglob("*.py") if not path.with_name("__init__.py").exists()}


def test_every_imported_package_is_declared_and_every_required_one_is_imported():
    optional = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    required = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"]}
    declared = required | {canonicalize_name(Requirement(line).name) for line in optional}
    graph = grimp.build_graph("svybayes", include_external_packages=True, cache_dir=None)
    imported = {name for name in graph.modules if not name.startswith("svybayes")} - sys.stdlib_module_names
    providers = packages_distributions()
    undeclared = {name for name in imported if not declared & set(map(canonicalize_name, providers.get(name, [name])))}
    assert undeclared <= {"setuptools"}  # of setup.py, and declared for the build
    assert not required - {canonicalize_name(provider) for name in imported for provider in providers.get(name, [])}


def test_every_requirement_has_a_floor_and_a_pin_that_meets_it():
    pins = dict(line.lower().split("==") for line in (ROOT / "constraints.txt").read_text().split())
    for requirement in map(Requirement, PROJECT["dependencies"]):
        assert ">=" in {bound.operator for bound in requirement.specifier}, requirement
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_links_between_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (
                    page.name,
                    anchor,
                )


def test_an_image_is_given_every_package_and_no_other_folder():
    allowed = set(re.findall(r"^!(\w+)/", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert allowed == {path.parent.name for path in ROOT.glob("*/__init__.py")}
