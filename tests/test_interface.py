"""tests/data/interface.txt lists all that is public, so that no change to it goes unseen."""

import ast
import dataclasses
import inspect
import re

import optax
import pytest
import typer

import lrsga_jax as lrsga
from lrsga_jax._analysis.best_responses import BestResponses
from lrsga_jax._cli import app
from lrsga_jax._compare import Comparison
from lrsga_jax._compare.tune import Tuning
from lrsga_jax._game.constraints import Multipliers
from lrsga_jax._solve.solution import Trace
from lrsga_jax._sweep.observables import Run
from tests import processes

# Imports may point only to an earlier layer, or stay in their own.
LAYERS = [
    "_common",
    "_jaxpr",
    "_game",
    "_optimizers",
    "_solve",
    "games",
    "_analysis",
    "_sweep",
    "plot",
    "_compare",
    "_cli",
    "__init__ __main__",
]


def public_objects():
    for module in (lrsga, lrsga.games, lrsga.plot):
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield f"{module.__name__}.{name}", getattr(module, name)


def interface():
    for name, thing in [*public_objects(), ("result of tune", Tuning), ("result of compare", Comparison)]:
        if thing is lrsga.Status:
            yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        elif dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing) if field.name[0] != "_")
        else:
            parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
            yield f"{name}{inspect.Signature(parameters)}"
        if inspect.isclass(thing):
            members = (
                key for key, value in vars(thing).items() if inspect.isfunction(value) or isinstance(value, property)
            )
            yield from (f"{name}.{key}" for key in members if key[0] != "_")
    for name, command in typer.main.get_command(app).commands.items():
        yield f"lrsga {name} {' '.join(parameter.opts[0] for parameter in command.params)}".strip()
    for name, result in (
        ("a trace", Trace),
        ("multipliers", Multipliers),
        ("best responses", BestResponses),
        ("a run", Run),
    ):
        yield f"fields of {name}: {' '.join(result._fields)}"
    runs = lrsga.sweep(lrsga.games.bilinear(), optax.sgd, {"learning_rate": [0.1]}, max_steps=5)
    yield f"variables of a sweep: {' '.join(runs.data_vars)}"


def test_the_list_of_the_interface_is_current():
    assert list(interface()) == (processes.ROOT / "tests/data/interface.txt").read_text("utf-8").splitlines()


def test_nothing_is_public_by_accident():
    for module in (lrsga, lrsga.games, lrsga.plot):
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


def test_imports_point_one_way():
    layer = {name: index for index, names in enumerate(LAYERS) for name in names.split()}
    package = processes.ROOT / "lrsga_jax"
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lrsga_jax"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert layer[target] <= layer[own], f"{path} imports {target}"


def test_one_folder_reads_traces_or_misleads_xla():
    package, pattern = processes.ROOT / "lrsga_jax", r"jax\.extend|jax\.interpreters|eval_jaxpr|\.eqns|xla_[cg]pu_"
    sources = {path.relative_to(package): path.read_text("utf-8") for path in package.rglob("*.py")}
    assert {path.parts[0] for path, text in sources.items() if re.search(pattern, text)} == {"_jaxpr"}
    assert not [path for path, text in sources.items() if "jax._src" in text]


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax, optax
before = dict(jax.config.values)
import lrsga_jax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
print("loaded:", sorted({"matplotlib", "xarray", "zarr", "pandas", "typer"} & set(sys.modules)))
"""
    assert "loaded: []" in processes.finish(processes.start("-c", code))
