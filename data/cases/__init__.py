"""Cases: the built-in ones, whose files lie beside this one, and users' own."""

from pathlib import Path

from ...models.errors import InputError
from ...models.grid.case import Grid
from .matpower import read_matpower
from .pandapower_json import read_pandapower
from .psse_raw import read_raw
from .yaml_case import read_yaml_case

_BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}
_READERS = {".yaml": read_yaml_case, ".yml": read_yaml_case, ".m": read_matpower}
_READERS |= {".raw": read_raw, ".json": read_pandapower}


def case_path(name: str) -> Path:
    """The file of a built-in case, to copy and edit."""
    if name not in _BUILT_IN:
        raise InputError(f"there is no built-in case {name}; use one of {', '.join(_BUILT_IN)}")
    return _BUILT_IN[name]


def load_case(source: str | Path) -> Grid:
    """A built-in case by its name, or a case file by its path."""
    path = Path(source)
    if isinstance(source, str) and source.isalnum():
        path = case_path(source)
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path} is not a known kind of case; use {', '.join(_READERS)}")
    return _READERS[path.suffix.lower()](path)
