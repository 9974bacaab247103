"""Where a command's results go. Each place is checked before the work, and none is an input."""

import itertools
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from ..data.files.atomic import all_at_once
from ..data.files.table_files import tables_in
from ..data.files.tables import TABLE_SUFFIXES
from ..data.recordings.shapes import files_of
from ..models.errors import InputError
from .config import Config
from .serving.model_folder import is_model_folder

log = logging.getLogger(__name__)


def output_file(config: Config, default_name: str) -> Path:
    path = config.out or _dated_folder() / default_name
    if path.is_dir() or path.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"out={path} is not a table's name; end it in .csv or .parquet")
    return _apart_from_inputs(config, "out", path)


def report_file(config: Config) -> Path | None:
    if (path := config.report) and (path.is_dir() or path.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"report={path} is not a page's name; end it in .html")
    return path and _apart_from_inputs(config, "report", path)


def _apart_from_inputs(config: Config, key: str, path: Path) -> Path:
    for source in _inputs(config):
        if (path.exists() and path.samefile(source)) or source.resolve() in path.resolve().parents:
            raise InputError(f"{key}={path} would change the input {source}; choose another file")
    _require_writable(path.parent)
    return path


def output_folder(
    config: Config, names: Sequence[str] = ("metrics.csv", "report.html", "model")
) -> Path:
    """A folder for the results of these names. Earlier ones in it are replaced."""
    folder = config.out or _dated_folder()
    _require_writable(folder)
    results = [folder / name for name in names]
    for source in map(Path.resolve, _inputs(config)):
        kept = config.command == "evaluate" and is_model_folder(source)
        doomed = not kept and any(source.is_relative_to(path.resolve()) for path in results)
        if doomed or folder.resolve() == source:
            raise InputError(f"out={folder} would change the input {source}; choose another folder")
    return folder


@contextmanager
def results_in(folder: Path) -> Iterator[Path]:
    """Where to write a command's results, so that no new one ever lies beside an old one."""
    with all_at_once(folder) as drafts:
        yield drafts
        names = sorted(path.name for path in drafts.iterdir())
    log.info("wrote %s", ", ".join(str(folder / name) for name in names))


def model_path(folder: Path, name: str) -> Path:
    if (path := folder / name).exists() and not is_model_folder(path):
        raise InputError(f"{path} exists and is not a phasorlens model; move it, or change out=")
    return path


def recordings_folder(config: Config) -> Path:
    """A folder for a training set: new, empty, or holding nothing but an earlier set."""
    folder = config.out or _dated_folder() / "recordings"
    if folder.suffix.lower() in TABLE_SUFFIXES:
        raise InputError(f"out={folder} is a file's name; add scenario=NAME, or name a folder")
    _require_writable(folder)
    if folder.resolve() == Path.cwd().resolve():
        raise InputError("out= is the working folder; give the training set a folder of its own")
    for path in folder.glob("*"):
        if not re.fullmatch(r"transient_\d+\.csv", path.name):
            raise InputError(f"out={folder} already holds {path.name}; choose a new folder")
    return folder


def files_read(config: Config) -> list[Path]:
    """The `input_files` but those that only lie in the folder of recordings."""
    folder, channel_map = config.recordings, config.read_channel_map()
    if not (folder and folder.is_dir()) or (channel_map and channel_map.files):
        return input_files(config)
    read = tables_in(folder)
    settings = [each for each in read if each.suffix.lower() == ".cfg"]
    data = [each.with_suffix(end) for each in settings for end in (".dat", ".DAT")]
    named = {*read, *data, *_inputs(config)}
    return [each for each in input_files(config) if each in named]


def input_files(config: Config) -> list[Path]:
    """With each folder's files, and the data beside a COMTRADE record's configuration."""
    files = []
    for path in _inputs(config):
        if path.is_dir():
            files += sorted(each for each in path.rglob("[!.]*") if each.is_file())
        else:
            beside = [path.with_suffix(end) for end in (".dat", ".DAT")]
            files += [
                path,
                *(each for each in beside if path.suffix.lower() == ".cfg" and each.exists()),
            ]
    return list(dict.fromkeys(files))


def _inputs(config: Config) -> list[Path]:
    model = Path(config.model_uri).expanduser() if config.model_uri else None
    given = (
        config.recording,
        config.recordings,
        config.inputs,
        config.channel_map,
        config.case_file,
        config.dynamics_file,
        config.stream.configuration,
        model,
    )
    channel_map = config.read_channel_map()
    joined = files_of(config.recording, channel_map) if config.recording and channel_map else []
    return [path for path in (*given, *joined) if path and path.exists()]


def _require_writable(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to; change out=")


def _dated_folder() -> Path:
    stamp = f"{datetime.now():%Y-%m-%d_%H-%M-%S}"
    for attempt in itertools.count(1):
        folder = Path("outputs") / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        break
    return folder
