"""The options of Hydra's `model` group, for the code that needs one that was not chosen."""

from pathlib import Path

from ..data.files.schema import read_yaml
from ..models.machine.settings import FilterSettings


def model_option(name: str) -> FilterSettings:
    folder = Path(__file__).parents[1] / "conf" / "model"
    values = read_yaml(folder / "default.yaml") | read_yaml(folder / f"{name}.yaml")
    return FilterSettings(**{key: value for key, value in values.items() if key != "defaults"})
