"""From command-line words, through Hydra, to a command with a checked configuration."""

import errno
import logging
import os
import re
import sys
from collections.abc import Callable
from contextlib import chdir
from difflib import get_close_matches
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...data.files.schema import known_keys, suggestion, validate
from ...data.files.tables import TABLE_SUFFIXES
from ...models.errors import InputError
from ...models.machine.settings import FilterSettings
from ..config import Config, default_config
from ..estimators import imported
from ..workers import workers
from . import COMMANDS

_PATH_KEYS = [
    "out",
    "recording",
    "recordings",
    "inputs",
    "channel_map",
    "report",
    "case_file",
    "dynamics_file",
    "model_uri",
]
_PATH_KEYS += ["cache", "source", "tracking.uri", "parallel.address", "stream.configuration"]
_FLAGS = ["-m", "--multirun", "-c", "--cfg", "-p", "--package", "--resolve", "-i", "--info"]
_FLAGS += ["-cd", "--config-dir", "-cn", "--config-name", "-r", "--run", "--hydra-help"]


def launch(command: str, arguments: list[str]) -> str | None:
    """Run the command. Returns the user's mistake, if there was one."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    if (
        command in ("inspect", "replay")
        and arguments
        and not re.match(r"-|[+~]*[\w.]+=", arguments[0])
    ):
        arguments = [f"recording={arguments[0]}", *arguments[1:]]
    words = [_accepted(_quoted(word, sweeping)) for word in arguments]
    words = [
        word for word in words if not re.fullmatch("(estimator|scenario|experiment)=null", word)
    ]  # A group takes no null.
    # argparse wants the overrides in one unbroken run.
    overrides = [word for word in words if "=" in word and not word.startswith("-")]
    flags = [word for word in words if word not in overrides]
    if odd := [flag for flag in flags if flag[:1] == "-" and flag.partition("=")[0] not in _FLAGS]:
        return f"there is no flag {odd[0]}; write options as key=value"
    sys.argv = [f"phasorlens {command}", f"command={command}", *overrides, *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, where it would print a traceback.
    try:
        hydra.main("pkg://phasorlens.conf", "config", version_base="1.3")(_job)()
    except _Mistake as mistake:
        return str(mistake)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        return _explain(error)
    return None


class _Mistake(BaseException):
    """Carries one line past Hydra, which adds lines of its own to any ordinary exception."""


def _job(composed: DictConfig) -> None:
    try:
        with chdir(HydraConfig.get().runtime.cwd):  # Paths are the caller's, wherever Hydra went.
            _run(composed)
    except InputError as error:
        raise _Mistake(str(error)) from None
    except OmegaConfBaseException as error:
        raise _Mistake(_explain(error)) from None
    except Exception as error:
        if _is_full(error):
            raise _Mistake("a disk is full; free some space, or choose another out=") from None
        if not isinstance(error, OSError):
            raise
        place = error.filename or "a file"
        raise _Mistake(f"{place}: {error.strerror or error}; check the path and the disk") from None


def _is_full(error: BaseException | None) -> bool:
    """MLflow and shutil wrap that in errors of their own, some of which keep only its text."""
    causes = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT)]
    if error is None or getattr(error, "errno", None) == errno.ENOSPC:
        return error is not None
    return any(cause in str(error) for cause in causes) or _is_full(error.__context__)


def _run(composed: DictConfig) -> None:
    config = validate(Config, OmegaConf.to_container(composed, resolve=True), "options")
    config = config.model_copy(update={"stated": _stated(config)})
    if config.out and HydraConfig.get().mode == RunMode.MULTIRUN:
        out, job = config.out, HydraConfig.get().job.num
        is_file = out.suffix.lower() in TABLE_SUFFIXES
        place = out.with_stem(f"{out.stem}_{job}") if is_file else out / str(job)
        config = config.model_copy(update={"out": place})
    if config.report and HydraConfig.get().mode == RunMode.MULTIRUN:
        report = config.report.with_stem(f"{config.report.stem}_{HydraConfig.get().job.num}")
        config = config.model_copy(update={"report": report})
    _show_messages()
    with workers(config):
        _command(config)(config)


def _stated(config: Config) -> list[str]:
    """The settings that are given as overrides or differ from the default, or whose group is."""
    keys = {word.partition("=")[0].lstrip("+") for word in HydraConfig.get().overrides.task}
    usual = default_config()
    return [
        f"{section}.{name}"
        for section in ("model", "network", "wide_area")
        for name, value in getattr(config, section)
        if {section, f"{section}.{name}"} & keys or value != getattr(getattr(usual, section), name)
    ]


def _command(config: Config) -> Callable[[Config], None]:
    if config.command not in COMMANDS:
        raise InputError("command= is not an option; give the command as the first word")
    if config.report and (config.command != "estimate" or config.family != "machine"):
        raise InputError("report= goes with estimate and a machine estimator; drop it")
    return imported(f"{COMMANDS[config.command]}:{config.command}")


def _show_messages() -> None:
    logger = logging.getLogger("phasorlens")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)


def _accepted(word: str) -> str:
    """Hydra must be told to add a setting of the filter that `conf/model/` keeps out of view."""
    key = re.match(r"\+?(model\.(\w+)=.*)", word)
    return f"++{key[1]}" if key and key[2] in FilterSettings.model_fields else word


def _quoted(word: str, sweeping: bool) -> str:
    """A path in quotes, so that Hydra's grammar leaves its brackets, commas and accents alone."""
    key, _, value = word.partition("=")
    if key not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return word
    parts = value.split(",") if sweeping else [value]
    escaped = (re.sub(r"(\\*)('|$)", r"\1\1\2", part).replace("'", r"\'") for part in parts)
    return f"{key}=" + ",".join(f"'{part}'" for part in escaped)


def _explain(error: Any) -> str:
    first = (str(error) or str(error.__cause__)).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").partition("/")
        if near := group == "estimator" and get_close_matches(name, error.options, n=1):
            return f"there is no estimator {name}; did you mean {near[0]!r}?"
        other = ", or case_file= for a file" if group == "case" else ""
        return f"there is no {group} {name}; use one of {', '.join(error.options)}{other}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override}; write key=value, and a list as 'key=[a,b]'"
    if match := re.match(r"Could not override '([^']*)'", first):
        if re.match(r"noise\.channels\.|published\.|options\.", match[1]):
            return f"{match[1]} is a new entry; put + before it"
        hint = suggestion(match[1].rpartition(".")[2], [*known_keys(Config), "experiment"])
        return f"there is no option {match[1]}; {hint or '--help lists them'}"
    if isinstance(error, yaml.YAMLError):
        return f"{error}; correct the YAML there"
    if first.startswith("Ambiguous value"):
        return f"{first}; add -m to sweep over it, or write a list as 'key=[a,b]'"
    return f"{first.rstrip('.')}; check the options and the configuration files"
