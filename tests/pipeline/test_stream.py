"""A stream that is left running: its files, its alarms and its metrics."""

import errno
import http.client
import io
import os
import socket
import threading
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import free_port, samples

from phasorlens.data import Noise
from phasorlens.data.files.appending import append_rows
from phasorlens.data.files.output import write_table
from phasorlens.data.recordings.channel_map import ChannelMap
from phasorlens.data.recordings.recording import Recording
from phasorlens.data.synchrophasor.address import Address
from phasorlens.data.synchrophasor.client import Batch, receive
from phasorlens.data.synchrophasor.frames import Frame, Kind, Splitter
from phasorlens.data.synchrophasor.player import Player, encode
from phasorlens.data.synchrophasor.tally import Tally
from phasorlens.models import InputError
from phasorlens.models.machine.settings import FilterSettings
from phasorlens.pipeline.machine.alerts import LiveAlerts
from phasorlens.pipeline.serving import recorder
from phasorlens.pipeline.serving.metrics import StreamMetrics
from phasorlens.pipeline.serving.monitor import monitoring
from phasorlens.pipeline.serving.stream import follow

NEW_YEAR = pd.Timestamp("2026-01-01T00:00Z").timestamp()


def rows(*times, **columns):
    return pd.DataFrame({"time": np.array(times, dtype=float), **columns, "gap": 0})


def record(out, *tables):
    recorder.record(tables, out, None, FilterSettings())


def gaps(folder):
    files = sorted(folder.rglob("*.csv"))
    return {file.relative_to(folder).as_posix(): pd.read_csv(file).gap.tolist() for file in files}


def get(port, path):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as link:
        link.request("GET", path)
        reply = link.getresponse()
        return reply.status, reply.read().decode()


def encoded(frames):
    configuration, raw = encode(Recording(frames, ""))
    return configuration, list(Splitter().feed(b"".join(data for _, data in raw)))


def test_files_rotate_by_the_frames_own_time(tmp_path):
    record(tmp_path / "%Y/5%_%%_%m-%d.csv", rows(NEW_YEAR - 0.01, NEW_YEAR), rows(NEW_YEAR + 1))
    assert gaps(tmp_path) == {"2025/5%_%_12-31.csv": [0], "2026/5%_%_01-01.csv": [0, 0]}


@pytest.mark.parametrize("name", ["100%.csv", "a%20b%%.csv", "50%done.csv", "90%mark/e.csv"])
def test_a_percent_sign_that_is_no_code_or_is_on_disk_stays(tmp_path, name):
    (tmp_path / "50%done.csv").touch()
    (tmp_path / "90%mark").mkdir()
    record(tmp_path / name, rows(0))
    assert (tmp_path / name).read_bytes() == b"time,gap\n0.0,0\n"


@pytest.mark.parametrize(
    ("out", "expected"),
    [
        ("e.csv", {"e.csv": [0, 1, 0, 0]}),
        ("[%M%S].csv", {"[0000].csv": [0], "[0001].csv": [1, 0, 0]}),
    ],
)
def test_a_restart_is_flagged(tmp_path, out, expected):
    record(tmp_path / out, rows(0))
    record(tmp_path / out, rows(1, 1.1), rows(1.2))
    assert gaps(tmp_path) == expected


def test_another_table_is_no_earlier_run_and_is_never_cut(tmp_path):
    (tmp_path / "other.csv").write_bytes(b"a,gap\n1,0")
    record(tmp_path / "%Y.csv", rows(0))
    with pytest.raises(InputError, match="holds another table"):
        record(tmp_path / "other.csv", rows(0))
    assert gaps(tmp_path) == {"1970.csv": [0], "other.csv": [0]}


@pytest.mark.parametrize(
    ("left", "kept"),
    [
        pytest.param(b"time,gap\n0.0,0\n0.5", b"0.0,0\n1.0,1\n", id="row"),
        pytest.param(b"time,gap\n0.0,0\n" + bytes(70_000), b"0.0,0\n1.0,1\n", id="power cut"),
        pytest.param(b"time,g", b"1.0,0\n", id="header"),
    ],
)
def test_what_a_kill_cut_short_is_removed(tmp_path, left, kept):
    (tmp_path / "e.csv").write_bytes(left)
    record(tmp_path / "e.csv", rows(1))
    assert (tmp_path / "e.csv").read_bytes() == b"time,gap\n" + kept


def test_rows_are_appended_as_a_table_is_written(tmp_path):
    columns = {"=é,.p": [np.nan, 1e-7, 1 / 3], "bad_data": ["=1+1.p", "", 'a,"b']}
    table = rows(0.1, NEW_YEAR + 1 / 60, 1e17, **columns)
    write_table(table, tmp_path / "whole.csv")
    append_rows(table[:1], tmp_path / "e.csv")
    append_rows(table[1:], tmp_path / "e.csv")
    assert (tmp_path / "e.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_a_full_disk_leaves_whole_rows(quick_run, phasorlens, tmp_path, fault, monkeypatch, capsys):
    """The disk is simulated: it takes what fits of one write, and refuses the next."""
    port, monitor, real_open, seen = free_port(), free_port(), Path.open, []

    class Small(io.FileIO):
        def write(self, data):
            seen.append(samples(get(monitor, "/metrics")[1])["phasorlens_frames_total"])
            if self.seek(0, os.SEEK_END) and len(seen) == 2:
                return super().write(data[:100])
            if len(seen) > 2:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    def opened(path, mode="r", *more, **named):
        return Small(path, "a+") if mode == "a+b" else real_open(path, mode, *more, **named)

    monkeypatch.setattr(Path, "open", opened)
    source = f"tcp://127.0.0.1:{port}"
    serve = Player(Recording(fault, ""), 1).serve
    threading.Thread(target=serve, args=[Address.parse(source)], daemon=True).start()
    words = (f"model_uri={quick_run}/result/model", f"source={source}", "stream.patience=20")
    assert phasorlens("stream", *words, "out=e.csv", f"stream.metrics_port={monitor}") == 2
    error = capsys.readouterr().err
    assert "Traceback" not in error
    assert "e.csv: No space left on device; make room" in error.splitlines()[-1]
    assert (tmp_path / "e.csv").read_bytes().endswith(b",0\n")
    assert len(pd.read_csv(tmp_path / "e.csv")) == seen[1] > 0


def test_alarms_come_at_once_and_then_once_a_minute():
    time = np.arange(1400) / 10
    misfits = {
        "a.misfit": np.where(time >= 5, 9.0, 1.0),
        "b.misfit": np.where(time >= 20, 9.0, 1.0),
    }
    bad = np.where((time < 0.3) | ((time >= 30) & (time < 33)), "a.p", "")
    table, alerts = rows(*time, **misfits, bad_data=bad), LiveAlerts(FilterSettings())
    told = [(time[k + 1], m) for k in range(0, 1400, 2) for m in alerts.after(table[k : k + 2])]
    for words, expected in [("a has", [6, 66, 126]), ("b has", [21, 81]), ("rejected", [31])]:
        assert [at for at, message in told if words in message] == pytest.approx(expected, abs=0.6)
    assert "from 5.00 s" in told[0][1]
    assert not alerts.remaining()


def test_a_stream_too_short_for_a_look_still_warns(tmp_path, monkeypatch):
    told = []
    monkeypatch.setattr(recorder, "warn", lambda messages, _: told.extend(messages))
    record(tmp_path / "e.csv", rows(0, 0.1, outside_training=["", "a"]))
    assert [message[:13] for message in told] == ["1 of 2 frames"]


def test_health_fails_when_frames_stop_and_names_stay_text(monkeypatch):
    metrics, port, site = StreamMetrics(Tally(period=0.1)), free_port(), 'é"}\\\n<b>'
    with monitoring(metrics, "127.0.0.1", port), monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: 100.5)
        patch.setattr(time, "monotonic", lambda: 0.0)
        assert get(port, "/health")[0] == 503
        metrics.written(rows(99, 100, **{f"{site}.misfit": [1, 4]}, bad_data=["a.p", ""]))
        assert [get(port, path)[0] for path in ("/health", "/")] == [200, 404]
        patch.setattr(time, "monotonic", lambda: 3.3)
        assert get(port, "/health")[0] == 503
        found = samples(get(port, "/metrics")[1])
    assert found["phasorlens_misfit", site] == 4
    names = ("lag_seconds", "healthy", "frames_total", "bad_data_frames_total")
    assert [found[f"phasorlens_{name}"] for name in names] == [0.5, 0, 2, 1]


def test_lost_late_and_flagged_frames_are_counted(model, fault):
    fault.loc[3, fault.filter(like="gen3").columns] = np.nan
    (configuration, frames), tally = encoded(fault[:20]), Tally()
    later = replace(frames[9], second=20)
    parts = (frames[:5], frames[7:9] + frames[6:7], [later])
    batches = [Batch(configuration, part, False) for part in parts]
    list(follow(model, batches, None, Noise(), "", tally))
    assert (tally.lost, tally.breaks) == (2 + 1200, 1)
    assert (tally.rejected["late"], tally.rejected["flagged"]) == (1, 1)


def test_the_maps_quality_holds_in_a_stream(model, fault, caplog):
    marked = fault[:20].assign(**{"bus1.p": 1.0 * (fault.index[:20] == 12)})
    configuration, frames = encoded(marked)
    channel_map = ChannelMap.model_validate({"quality": {"column": "bus1.p", "good": [0]}})
    (table,) = follow(model, [Batch(configuration, frames, False)], channel_map, Noise(), "")
    clean = model.estimate(fault[:20].drop(index=12))
    assert_allclose(table["gen1.delta_std"], clean["gen1.delta_std"], rtol=1e-2)
    assert "rows are missing, by their bus1.p" in caplog.text


def test_a_clock_that_is_stepped_by_half_a_frame_is_a_break(model, fault):
    configuration, frames = encoded(fault[:75])
    frames[70:] = [replace(frame, fraction=frame.fraction + 8333) for frame in frames[70:]]
    batches = [Batch(configuration, part, False) for part in (frames[:65], frames[65:])]
    table = pd.concat(follow(model, batches, None, Noise(), ""))
    assert table.gap.tolist() == [0] * 70 + [1, 0, 0, 0, 0]


def test_damage_and_reconnections_are_counted(fault):
    configuration, frames = encoded(fault[:3])
    address, tally = Address(socket.SOCK_STREAM, "127.0.0.1", free_port()), Tally()
    sent = [Frame(Kind.CFG2, 1, 0, 0, bytes(configuration)), replace(frames[0], body=b"short")]
    damaged = bytes(frames[1])[:-2] + bytes(frames[0])[-2:]

    def pmu(listener):
        with listener:
            for _ in range(2):
                with listener.accept()[0] as link:
                    link.sendall(b"".join(map(bytes, [*sent, damaged, frames[2]])))
                    link.shutdown(socket.SHUT_WR)
                    while link.recv(100):
                        pass

    threading.Thread(target=pmu, args=[address.listen()], daemon=True).start()
    with closing(receive(address, 1, 20, tally)) as batches:
        assert [next(batches).frames for _ in range(2)] == [frames[2:]] * 2
    assert tally.reconnections == 1
    assert (tally.rejected["damaged"], tally.rejected["undescribed"]) == (2, 2)
