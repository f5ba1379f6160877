"""The package as users get it, and the docs' examples."""

import ast
import graphlib
import inspect
import os
import pkgutil
import re
import shlex
import subprocess
import sys
import zipfile

import click
import grimp
import pytest

import dmimo_agents
import dmimo_baselines
import dmimo_cli
import dmimo_gym
from dmimo_cli.main import dmimo as command
from dmimo_cli.runner.study import Study
from dmimo_gym.core.options import options_of
from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = (dmimo_gym, dmimo_baselines, dmimo_agents, dmimo_cli)

WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import gymnasium as gym, dmimo_agents, dmimo_baselines
from dmimo_cli.main import main
assert dmimo_agents.__file__.startswith(sys.argv[1])
env = gym.make("dmimo_gym:DMIMO-SingleUser-v0")
for policy in (dmimo_baselines.IBSTS(env), dmimo_agents.pretrained(env)):
    print(env.step(policy.predict(env.reset(seed=0)[0])[0])[4]["usage"])
main(["train"])
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.slow
def test_the_wheel_runs_without_torch_and_without_a_writable_cache(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert all((site / package.__name__ / "py.typed").is_file() for package in PACKAGES)
    for blocked in [
        *(path.with_name("__pycache__") for path in site.rglob("__init__.py")),
        tmp_path / "home",
    ]:
        blocked.touch()  # A file where a folder is needed stops even root.
    variables = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    variables |= {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home"), "MPLCONFIGDIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH, site],
        cwd=tmp_path,
        env=variables,
        capture_output=True,
        text=True,
    )
    assert result.stderr.splitlines() == [
        "Error: This needs torch, which comes with the train extra of dmimo-gym. "
        "In a clone of the project, run: pip install '.[train]'"
    ]
    assert [float(line) for line in result.stdout.split()] == pytest.approx([2.5, 2.5], abs=2.5)


@pytest.mark.parametrize(
    ("package", "allowed"),
    [
        (dmimo_gym, set()),
        (dmimo_baselines, {"dmimo_gym"}),
        (dmimo_agents, {"dmimo_gym", "dmimo_baselines", "torch", "stable_baselines3"}),
    ],
)
def test_imports_go_one_way(package, allowed):
    nodes = [
        node
        for path in ROOT.joinpath(package.__path__[0]).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)} | {
        node.name for node in nodes if isinstance(node, ast.alias)
    }
    guarded = {name.split(".")[0] for name in imported if name.startswith(("dmimo_", "torch", "stable_baselines3"))}
    assert guarded - {package.__name__} == allowed


def test_no_file_imports_another_in_a_circle():
    """import-linter checks the folders. This also covers a package's own `__init__`."""
    graph = grimp.build_graph(*(package.__name__ for package in PACKAGES), cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The trained model", "error:.* scores 0")
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    """Only the lengths of runs are cut."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    train, evaluate, benchmark = dmimo_agents.train, dmimo_gym.evaluate, dmimo_cli.benchmark
    monkeypatch.setattr(
        dmimo_agents, "train", lambda *given, **named: train(*given, **named | {"steps": 1, "check": False})
    )
    monkeypatch.setattr(
        dmimo_gym, "evaluate", lambda policy, env, **named: evaluate(policy, env, **named | {"frames": 1600})
    )
    brief = {"seeds": 1, "frames": 4096, "evaluation_frames": 1_000_000, "tasks": ["single-user"]}
    monkeypatch.setattr(dmimo_cli, "benchmark", lambda *given, **named: benchmark(*given, **named | brief))
    names = {}
    for block in blocks(page, "python"):
        exec(re.sub(r"learn\([\d_]+\)", "learn(1)", block), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_in_the_docs_parse_and_the_links_lead_somewhere(page):
    lines = [line for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines()]
    for _, name, *arguments in (
        shlex.split(line, comments=True) for line in lines if re.match(r"(\.venv/bin/)?dmimo ", line)
    ):
        assert isinstance(command.commands[name].make_context(name, arguments), click.Context)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("function", [dmimo_cli.compare, dmimo_cli.sweep])
def test_a_public_function_has_the_defaults_that_a_study_declares(function):
    parameters = inspect.signature(function).parameters
    shared = {name: each.default for name, each in options_of(Study).items() if name in parameters}
    assert len(shared) > 5
    assert {name: parameters[name].default for name in shared} == shared


@pytest.mark.parametrize(
    "package",
    [*PACKAGES, dmimo_gym.stages, dmimo_gym.wrappers, dmimo_gym.wrappers.vector],
    ids=lambda package: package.__name__,
)
def test_every_public_name_has_a_docstring_of_its_own(package):
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


def test_the_functions_in_the_table_of_the_papers_equations_exist():
    named = re.findall(r"`(dmimo_\w+[\w.]*)`", (ROOT / "docs" / "paper.md").read_text(encoding="utf-8"))
    assert len(named) > 20
    for name in named:
        pkgutil.resolve_name(name)
