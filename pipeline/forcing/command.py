"""The command."""

from ...data.files.output import write_table
from ..config import Config
from ..destination import output_folder, results_in
from ..machine.sheet_fitting import AUTO, error_sizes
from ..machine.simulated_bench import SimulatedBench
from .api import findings_in
from .page import write_page


def oscillations(config: Config) -> None:
    bench = SimulatedBench(config)
    file, recording = bench.file if config.dynamics_file else None, config.read_recording()
    folder = output_folder(config, ("oscillations.csv", "energy.csv", "report.html"))
    given = (config.machines, config.noise.or_else(AUTO), error_sizes(config)[0])
    findings = findings_in(
        file, recording, *given, config.oscillations, config.frequency or 60.0, bench.stated_bases
    )
    table = findings.table
    for row in table.itertuples():
        who = row.site if row.control == "unknown" else f"{row.site}'s {row.control}"
        when = f"{row.frequency_hz:.2f} Hz, {row.start:.0f} to {row.end:.0f} s"
        print(": ".join(filter(None, [when, who, row.reason])))
    if table.empty:
        print("no sustained oscillation")
    with results_in(folder) as drafts:
        write_table(table, drafts / "oscillations.csv")
        write_table(findings.energy, drafts / "energy.csv")
        write_page(drafts / "report.html", findings, recording.source, config.oscillations)
