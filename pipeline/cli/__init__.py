"""The `phasorlens` command. It imports nothing heavy until there is work to do."""

import atexit
import gc
import io
import re
import signal
import sys
import textwrap
from importlib import metadata
from pathlib import Path

USAGE = """\
usage: phasorlens COMMAND [key=value ...]

  run       [experiment=NAME] [out=DIR]            simulate, train, compare and report
  simulate  [scenario=NAME] [noise=none] out=PATH  one transient, or the training set
  train     recordings=DIR out=DIR                 learn from recordings with true states
  train     dynamics_file=FILE.dyr out=DIR         or from a data sheet alone
  validate  dynamics_file=FILE.dyr recordings=DIR out=DIR    does each part fit PMU recordings?
  calibrate dynamics_file=FILE.dyr recordings=DIR out=DIR    correct it, and train on it
  oscillations [dynamics_file=FILE.dyr] recording=FILE out=DIR    where is the source?
  example   out=DIR                                a wrong sheet and recordings, to try them on
  evaluate  model_uri=URI recordings=DIR out=DIR   score a model against true states
  estimate  model_uri=URI recording=FILE out=FILE  run a learned model on a recording
  estimate  estimator=NAME case_file=FILE recording=FILE out=FILE    or another estimator
  inspect   FILE [out=MAP]                         describe a file, and draft its channel map
  serve     model_uri=URI port=N                   serve a model over HTTP
  stream    model_uri=URI source=tcp://HOST:PORT out=FILE    follow a live PMU
  replay    FILE [port=N]                          play a recording as a PMU

A FILE.dyr may also be a PSLF .dyd.
`phasorlens COMMAND --help` lists every option. Hydra's -m, --cfg job and --config-dir work.
"""

COMMANDS = {  # and the module of `pipeline` that has a function of each name
    **dict.fromkeys(("run", "simulate", "evaluate", "estimate"), ".commands"),
    "train": ".machine.train",
    "oscillations": ".forcing.command",
    "example": ".calibration.example",
    **dict.fromkeys(("validate", "calibrate"), ".calibration.commands"),
    **dict.fromkeys(("inspect", "serve", "stream", "replay"), ".serving.commands"),
}


def main() -> int:
    for stream in (sys.stdout, sys.stderr):  # A pipe on Windows has a code page with no Greek.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # cmd.exe passes on the single quotes that other shells take off.
    command, *arguments = [re.sub(r"^'(.*)'$", r"\1", word) for word in sys.argv[1:]] or ["--help"]
    if command in ("-h", "--help", "help"):
        print(USAGE, end="")
        return 0
    if command == "--version":
        print("phasorlens", metadata.version("phasorlens"))
        return 0
    if command not in COMMANDS:
        return _fail(f"there is no command {command}; begin with one of {', '.join(COMMANDS)}")
    if {"-h", "--help"} & set(arguments):
        print(_options(), end="")
        return 0
    # Being terminated then unwinds like Ctrl-C, which clears away drafts and closes the run.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The libraries make a million lasting objects. Sweeping them, on the way in and again on the
    # way out, would take a fifth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        from .app import launch

        mistake = launch(command, arguments)
    except ImportError as error:
        if error.name != "numba":
            raise
        mistake = str(error)
    except KeyboardInterrupt:
        print("phasorlens: interrupted", file=sys.stderr)
        return 130
    return _fail(mistake) if mistake else 0


def _options() -> str:
    """The usage, every group's choices, and the configuration with its comments."""
    conf = Path(__file__).parents[2] / "conf"
    lines = [USAGE, "Groups:"]
    for group in sorted({path.parent for path in conf.glob("*/*.yaml")}):
        lines.append(f"  {group.name}= {', '.join(sorted(p.stem for p in group.glob('*.yaml')))}")
    for name in ("config", "training/default", "model/default"):
        heading = f"Keys under {name.partition('/')[0]}:" if "/" in name else "Keys:"
        text = (conf / f"{name}.yaml").read_text(encoding="utf-8")
        keys = text.rpartition("first word\n")[2].partition("\nhydra:")[0]
        lines += ["", heading, textwrap.indent(keys, "  ")]
    return "\n".join(lines)


def _fail(message: str) -> int:
    print("phasorlens: error:", " ".join(message.split()), file=sys.stderr)
    return 2
