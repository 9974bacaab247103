"""ANDES's two grids, with every control that it shares with phasorlens on one unit or another.

The controls' values are invented, and typical. Where ANDES departs from the standard diagram, they
make the two agree: its ESDC2A and EXAC1 have no transducer lag, its EXST1 has no limits, its
ESAC1A has no rate feedback, and its HYGOV has an integral gain of 1.
"""

from dataclasses import replace
from pathlib import Path

from phasorlens.data.cases.data_sheets import EXAMPLE, SheetFile
from phasorlens.data.simulation.andes_simulator import AndesSimulator, bundled_files

CONTROLS = {
    "SEXS": "0.2 8 120 0.08 -4 6",
    "EXST1": "0.02 9 -9 1.5 7 160 0.03 99 -99 0 0.002 1",
    "ESST1A": "1 1 0.02 9 -9 1 6 0 0 180 0.02 9 -9 6.5 -5.5 0.04 0 1 0 9",
    "ESST4B": "0.02 4 3.5 1 -0.87 0.02 1 0 1 -0.87 0 6.4 0 8 0.08 0 0",
    "IEEET1": "0.02 60 0.05 6 -6 1 0.5 0.05 1 0 2.8 0.04 3.7 0.3",
    "IEEEX1": "0.02 45 0.06 0 0 6 -6 1 0.45 0.07 1 0 2.6 0.05 3.5 0.25",
    "ESDC1A": "0 50 0.05 0 0 6 -6 1 0.5 0.06 1 0 2.5 0.06 3.3 0.28",
    "ESDC2A": "0 90 0.03 1 0.6 8 -8 1 0.7 0.04 0.8 0 2.7 0.08 3.6 0.3",
    "EXDC2": "0.02 35 0.03 0 0 7 -7 1 0.6 0.06 1.2 0 3 0.05 4 0.2",
    "EXAC1": "0 0 0 300 0.02 14 -14 0.8 0.03 1 0.2 0.4 1 3.2 0.03 4.2 0.1",
    "ESAC1A": "0.01 8 1.5 200 0.03 15 -15 0.4 0 1 0.15 0.5 1 3.4 0.04 4.5 0.12 15 -15",
    "IEEEST": "1 0 0 0 0 0 0 0 0.15 0.05 0.15 0.05 5 5 6 0.06 -0.06 0 0",
    "TGOV1": "0.05 0.4 1.3 0 2 7 0",
    "GAST": "0.05 0.35 0.1 3 1.3 2 1.3 0 0",
    "IEEEG1": "0 0 20 0.15 0 0.2 1 -1 1.3 0 0.25 0.3 0 6 0.4 0 0.4 0.3 0 0 0 0",
    "HYGOV": "0.05 0.25 4 0.05 0.4 1 1.3 0 0.8 1.1 0.3 0.07",
    "SCRX": "0.1 10 200 0.05 -4 5 0 10",
    "GGOV1": "1 1 0.04 1 0.05 -0.05 10 2 1 0.5 1 0.15 0.5 1.5 0.2 0.3 0.1 0 3 2 0.67 1 0 0.1 -0.1"
    " 0 0.01 10 0.1 0 0 4 5 99 -99",
    "PSS2A": "1 0 3 0 5 1 8 6 0.02 8 0 8 0.9 1 0.5 0.1 12 0.2 0.04 0.25 0.05 0.1 -0.05",
    "ESST3A": "0.02 9 -9 7 1 8 200 0.02 10 -10 1 6 0 7 0.2 0.08 6 0 0.4 1 0",
    "ST5B": "0.01 1.5 10 0.1 0.04 300 6 -5 0.01 0.02 1 1 1 1 1 1 1 1",
    "ST6B": "1 0.015 18 40 0 0 4.8 -3.8 1 1 1.05 17 4.2 4.8 -3.8 1 0.02",
    "EXPIC1": "0.02 4 1.2 1 -0.85 0.02 0 0 1 -0.85 0 1 0 8 -8 1 0 0 0 0 0 6.5 0 0.08",
    "IEEET2": "0.02 200 0.03 7 -7 1 0.55 0.05 0.4 0.6 2.9 0.05 3.8 0.3",
    "EXDC1": "0.02 50 0.04 0 0 6 -6 1 0.5 0.07 1 0.05 2.7 0.05 3.6 0.25",
    "EXAC2": "0 0 0 400 0.02 9 -9 25 105 -95 0.6 1 1 0.03 1 0.2 0.35 1 20 3.3 0.012 4.4 0.04",
    "ESAC6A": "0.02 500 0.09 0.18 9 3 75 -75 44 -36 1 19 92 75 0.08 0.02 0.17 1.9 1.6"
    " 5.5 0.04 7.4 0.2",
    "AC7B": "0.01 12 8 0 0 6 -6 20 30 1 -0.95 12 10 0.2 0 0.03 1 0.18 0.3 1 1.1 9 0"
    " 4.7 0.07 6.3 0.4",
    "AC8B": "0.01 60 20 12 0.05 99 -99 1 0.02 35 -35 0.3 0.6 1 0.9 99 0 4.5 0.05 6 0.3",
    "DC4B": "0 0 0.02 50 25 10 0.03 9 -9 1 0.03 1 0.6 0.005 1 0 3 0.05 4 0.3",
    "WSIEG1": "0 0 20 0.15 0 0.2 1 -1 1.3 0 0.25 0.3 0 6 0.4 0 0.4 0.3 0 0 0 0 0 0 0"
    " 0.4 0.5 0.8 0.9 1 1 0 0 0 0 0",
    "IEESGO": "0.1 0.05 0.25 0.2 6 0.4 20 0.7 0.45 1.3 0",
    "IEE2ST": "1 0 3 0 8 -0.1 0.03 0.1 5 5 0.15 0.05 0.15 0.05 0.1 0.08 0.06 -0.06 1.2 0.8",
    "ST2CUT": "1 0 0 0 6 0 0.03 0.1 5 5 0.15 0.05 0.15 0.05 0.1 0.08 0.06 -0.06 0.2 -0.2",
    "STAB2A": "1 4.5 0.9 2 0.1 1 0.02 0.05",
    "STAB3": "0.02 0.05 2 0.4 0.05",
}
# For the test bench, on the example's machines: those that ANDES lacks
ON_THE_BENCH = ("ESST1A PSS2A GGOV1", "SCRX TGOV1")
FLEETS = {  # the grid, and each machine's controls
    "a": ("ieee14", "SEXS TGOV1", "EXST1 IEEEST GAST", "ESST4B IEEEG1", "IEEET1 HYGOV",
          "EXAC1 GAST"),
    "b": ("ieee14", "ESAC1A GAST", "ESDC1A HYGOV", "ESST1A TGOV1", "IEEEX1 IEEEG1", "SEXS TGOV1"),
    "c": ("kundur", "EXDC2 TGOV1", "ESST1A IEEEST IEEEG1", "ESDC2A GAST", "ESST4B IEEEST TGOV1"),
}  # fmt: skip
# This one checks more controls, and is in no benchmark of whole units.
MORE_CONTROLS = {"d": ("ieee14", "ESST3A IEESGO", "EXAC2 IEESGO", "AC8B TGOV1", "SEXS ST2CUT GAST",
               "ESST3A TGOV1")}  # fmt: skip
GRIDS = {
    "ieee14": ("ieee14/ieee14", "ieee14/ieee14"),
    "kundur": ("kundur/kundur", "kundur/kundur_full"),
}


def write_fleet(name: str, folder: Path) -> Path:
    """One of the `FLEETS`, or by any other name the units `ON_THE_BENCH`."""
    grid, *units = (FLEETS | MORE_CONTROLS).get(name, ("", *ON_THE_BENCH))
    source = bundled_files(*GRIDS[grid])[1] if grid else EXAMPLE
    machines, lines = SheetFile.read(source).records.values(), []
    for record, models in zip(machines, units, strict=True):
        bus, _, identifier, *values = (field.text for field in record.fields)
        records = {record.model: " ".join(values)} | {m: CONTROLS[m] for m in models.split()}
        lines += [f"{bus} '{model}' {identifier} {text} /\n" for model, text in records.items()]
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / f"{name}.dyr").write_text("".join(lines), "utf-8")
    return path


def simulator_of(name: str, folder: Path) -> AndesSimulator:
    raw = bundled_files(*GRIDS[(FLEETS | MORE_CONTROLS)[name][0]])[0]
    simulator = AndesSimulator.of(raw, write_fleet(name, folder), skip_unknown=False)
    return replace(simulator, network=replace(simulator.network, control=None, stored=None))
