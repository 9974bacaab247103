import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from phasorlens.data.files.schema import validate
from phasorlens.pipeline.config import Config
from phasorlens.pipeline.estimators import ESTIMATORS, Row, builder

ROOT = Path(__file__).parents[1]
FAMILIES = ["machine", "network", "wide_area"]
LAYERS = ["filters", "models", "data", "pipeline"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (
            0,
            len(path.relative_to(ROOT).parts),
        ):
            yield node.module.split(".")[0]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], "phasorlens", "hydra", "omegaconf", "mlflow"}
    used = {name for path in (ROOT / layer).rglob("*.py") for name in imports(path)}
    assert "numpy" in used
    assert not used & forbidden


@pytest.mark.parametrize("folder", [*FAMILIES, "grid", "gp", "plant"])
def test_the_families_keep_apart(folder):
    paths = (ROOT / "models" / folder).rglob("*.py")
    siblings = {
        (node.module or "").split(".")[0]
        for path in paths
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level >= len(path.relative_to(ROOT).parts) - 1
    }
    assert siblings
    assert not siblings & set(FAMILIES)


def test_each_estimator_has_a_builder_and_a_file():
    assert {path.stem for path in ROOT.glob("conf/estimator/*.yaml")} == set(ESTIMATORS)
    assert all(callable(builder(name)) for name in ESTIMATORS)


def test_no_code_compares_with_an_estimators_name():
    tested = {
        (path.name, part.value)
        for path in (ROOT / "pipeline").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and part.value in ESTIMATORS
    }
    assert not tested


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("cli", "numpy"), ("machine.family", "torch"), ("machine.family", "mlflow")],
)
def test_heavy_libraries_load_late(module, unwanted):
    code = f"import sys, phasorlens.pipeline.{module}; print({unwanted!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    "option", [f"{path.parent.name}={path.stem}" for path in sorted(ROOT.glob("conf/*/*.yaml"))]
)
def test_every_option_of_every_group_is_valid(option):
    with initialize_config_module("phasorlens.conf", version_base="1.3"):
        content = OmegaConf.to_container(compose("config", [option]), resolve=True)
    assert validate(Config, content, option).command == "run"


def test_the_design_pages_new_estimator_runs(phasorlens, tmp_path, monkeypatch):
    page = (ROOT / "docs/design.md").read_text("utf-8").partition("## Adding an estimator")[2]
    code, row, option = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:3]
    module = ModuleType("phasorlens.pipeline.machine.short_iekf")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    monkeypatch.setitem(ESTIMATORS, "short_iekf", eval(row, {"Row": Row}))
    (tmp_path / "conf/estimator").mkdir(parents=True)
    (tmp_path / "conf/estimator/short_iekf.yaml").write_text(option, "utf-8")
    words = ["run", "estimator=short_iekf", f"dynamics_file={ROOT / 'data/cases/plant.dyr'}"]
    words += ["machines=[gen2]", "training=quick", "training.duration=1", "scenario=fault"]
    words += ["scenario.duration=2", "tracking.enabled=false", "--config-dir", tmp_path / "conf"]
    assert phasorlens(*words, "options.short_iekf.iterations=3", "out=r", "cache=null") == 0
    assert pd.read_csv(tmp_path / "r/metrics.csv").angle_rmse_deg[0] < 0.5
    assert phasorlens(*words, "options.short_iekf.iterations=many") == 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_design_pages_new_machine_model_runs(tmp_path):
    """In a copy of the source, since the table of models is compiled into the filter."""
    page = (ROOT / "docs/design.md").read_text("utf-8").partition("## Adding a machine model")[2]
    code, row, record = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:3]
    for folder in (*LAYERS, "conf"):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / "phasorlens" / folder, ignore=skipped)
    plant = tmp_path / "phasorlens/models/plant"
    (plant / "mygen.py").write_text(code, "utf-8")
    table = (plant / "sheet.py").read_text("utf-8").replace("MODELS = {\n", "MODELS = {\n" + row)
    (plant / "sheet.py").write_text(
        table.replace("from . import ", "from . import mygen, "), "utf-8"
    )
    (tmp_path / "a.dyr").write_text(record, "utf-8")
    words = ["run", "dynamics_file=a.dyr", "estimator=ukf", "scenario=fault", "scenario.duration=3"]
    words += ["noise.sigma=3e-4", "tracking.enabled=false", "cache=null", "workers=1", "out=r"]
    main = "import sys; from phasorlens.pipeline.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", main, *words], cwd=tmp_path, check=True)
    assert pd.read_csv(tmp_path / "r/metrics.csv").angle_rmse_deg[0] < 0.1
