"""C37.118 in captures and on the wire. tshark is the independent decoder."""

import re
import shutil
import socket
import struct
import subprocess
import threading
import time
from contextlib import closing

import dpkt
import numpy as np
import pytest
import yaml
from conftest import FAULTS
from numpy.testing import assert_allclose
from processes import free_port

from phasorlens.data.synchrophasor.address import Address
from phasorlens.data.synchrophasor.capture import read_capture, read_configuration, traffic_in
from phasorlens.data.synchrophasor.client import overhear, receive
from phasorlens.data.synchrophasor.configuration import Configuration, Station
from phasorlens.data.synchrophasor.frames import Command, Frame, Kind, Splitter
from phasorlens.pipeline.cli.inspection import describe

FOLDER = FAULTS / "captures"
SOC = 1_700_000_000
PLAIN = Configuration(1000, (Station("A", 7, 15, {"V": 0}, {}, 0, 50.0),), 10)


def cfg2(configuration=PLAIN):
    return bytes(Frame(Kind.CFG2, 7, SOC, 0, bytes(configuration)))


def datum(k, second=None, flags=0):
    body = struct.pack(">H4f", 0, 100 + k, 0.5, 50, 0)
    return bytes(
        Frame(
            Kind.DATA,
            7,
            SOC + (k // 10 if second is None else second),
            flags << 24 | k % 10 * 100,
            body,
        )
    )


def cfg3_body():
    """One station, with an integer current of phase B and an analog, both scaled."""

    def name(text):
        return bytes([len(text.encode())]) + text.encode()

    parts = [struct.pack(">IH", 1000, 1), name("A name beyond sixteen, Süd")]
    parts += [struct.pack(">H16x4H", 7, 1, 1, 1, 0), name("Stator"), name("Field")]
    parts += [struct.pack(">HBBff", 0, 8 | 5, 0, 0.25, 0.125), struct.pack(">ff", 2, 3)]
    return b"".join([*parts, struct.pack(">3fcIIHHh", 0, 0, 0, b"M", 0, 0, 1, 0, 10)])


CFG3_DATA = bytes(Frame(Kind.DATA, 7, SOC, 0, struct.pack(">HHhhhh", 0, 2000, 5000, 0, 0, 10)))


def capture(path, packets):
    with path.open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        for part in packets:
            ip = dpkt.ip.IP(p=6 if isinstance(part, dpkt.tcp.TCP) else 17, data=part, ttl=9)
            writer.writepkt(dpkt.ethernet.Ethernet(data=ip), 0)
    return path


def udp(payload):
    return dpkt.udp.UDP(sport=4713, dport=4713, ulen=8 + len(payload), data=payload)


def tcp(payload, seq=0):
    return dpkt.tcp.TCP(sport=4712, dport=50_000, seq=seq % 2**32, flags=16, data=payload)


def channels(name):
    (site,) = yaml.safe_load(describe(FOLDER / name, None)[1])["sites"].values()
    return [each["column"] for each in site["channels"].values()]


def test_two_devices_of_one_id_code_are_kept_apart():
    means = read_capture(FOLDER / "same_id.pcap", False).cells.mean()
    assert means[["NORTH.V1_mag", "SOUTH.V1_mag"]].tolist() == [8000, 11500]


@pytest.mark.parametrize(
    ("name", "voltage", "current"),
    [
        ("abc", "V1", "I1"),
        ("named", "BUS", "FEEDER"),
        ("sel", "VAPM", "IAPM"),
        ("sel2", "V1LPM", "I1WPM"),
    ],
)
def test_drafts_pair_a_voltage_with_its_own_current(name, voltage, current):
    expected = [f"GEN.{phasor}_{part}" for phasor in (voltage, current) for part in ("mag", "ang")]
    assert channels(f"draft_{name}.pcap") == expected


def test_a_configuration_in_ip_fragments():
    ((_, configuration, _),) = traffic_in(FOLDER / "udp_5.pcap").runs
    assert len(configuration.stations) == 5
    assert len(yaml.safe_load(describe(FOLDER / "udp_5.pcap", None)[1])["sites"]) >= 5


def test_frames_of_doubtful_time_are_missing_and_named():
    table = read_capture(FOLDER / "tq.pcap", False)
    assert [re.search(r"\((.*)\)", note)[1] for note in table.notes] == [
        "time quality",
    ]
    assert table.cells.isna().any(axis=1).sum() == sum(int(n.split()[1]) for n in table.notes)
    assert read_capture(FOLDER / "tq.pcap", True).cells.notna().all(axis=None)


@pytest.mark.parametrize("status", [0x8000, 0x4000, 0x2000, 0x1000, 5 << 6, 0x0800, 4 << 6])
def test_each_bit_of_stat(status):
    frame = Frame(Kind.DATA, 7, SOC, 0, struct.pack(">H4f", status, 1, 0, 50, 0))
    table, harmless = PLAIN.table([frame], ""), status in (0x0800, 4 << 6)
    assert table.cells["A.V_mag"].notna().item() == harmless == (not table.notes)


def test_inspect_names_an_unlocked_clock():
    assert "out of sync (STAT bit 13)" in describe(FOLDER / "unlocked_clock.bin", None)[0]


def test_a_leap_second_loses_no_frame():
    assert_allclose(
        np.diff(read_capture(FOLDER / "leap.pcap", False).cells.time), [1 / 30] * 119, atol=1e-5
    )


@pytest.mark.parametrize(
    ("seconds", "flags"),
    [
        ([0, 1, 1, 2], [16, 16, 48, 32]),
        ([0, 1, 1, 2], [16, 16, 16, 32]),
        ([0, 1, 3, 4], [80, 80, 96, 96]),
    ],
    ids=["inserted", "flagged late", "deleted"],
)
def test_leap_seconds_of_each_kind(seconds, flags, tmp_path):
    frames = [datum(k, seconds[k // 10], flags[k // 10]) for k in range(40)]
    cells = read_capture(capture(tmp_path / "r.pcap", map(udp, [cfg2(), *frames])), False).cells
    assert_allclose(cells.time - SOC, np.arange(40) / 10, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_segments_in_any_order_sent_twice_and_cut_anew(seed, tmp_path):
    rng, stream = np.random.default_rng(seed), cfg2() + b"".join(map(datum, range(30)))
    starts = [*range(0, len(stream), 50), *rng.integers(len(stream), size=9).tolist()]
    segments = [tcp(stream[k : k + 50], 2**32 - 400 + k) for k in rng.permutation(starts).tolist()]
    cells = read_capture(capture(tmp_path / "r.pcap", segments), False).cells
    assert cells["A.V_mag"].tolist() == list(range(100, 130))


@pytest.mark.parametrize("carrier", [udp, tcp], ids=["later", "by tcp"])
def test_data_whose_configuration_comes_apart(carrier, tmp_path):
    packets = [*(udp(datum(k)) for k in range(5)), carrier(cfg2())]
    assert len(read_capture(capture(tmp_path / "r.pcap", packets), False).cells) == 5


@pytest.mark.parametrize("cuts", [[], [20], [20, 50]])
def test_cfg3_whole_or_in_fragments(cuts, tmp_path):
    parts = np.split(np.frombuffer(cfg3_body(), "u1"), cuts)
    indexes = [*range(1, len(parts)), 0xFFFF] if cuts else [0]
    frames = [
        Frame(Kind.CFG3, 7, SOC, 0, k.to_bytes(2) + part.tobytes())
        for k, part in zip(indexes, parts, strict=True)
    ]
    table = read_capture(
        capture(tmp_path / "r.pcap", map(udp, [*map(bytes, frames), CFG3_DATA])), False
    )
    assert_allclose(table.cells.iloc[0, 1:], [500, 0.375, 50, 0, 23])
    label = table.labels["A name beyond sixteen, Süd.Stator_ang"]
    assert (label.letter, label.phase) == ("i", "b")


def assert_tshark_agrees(path):
    shown = subprocess.run(
        ["tshark", "-n", "-r", path, "-V", "-O", "synphasor"],
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    found = re.findall(r'Phasor #\d+: "[^"]*",\s*(\S+?)[VA] ∠\s*(\S+)°', shown)
    theirs = np.array(
        [float(size) * np.exp(1j * np.radians(float(angle))) for size, angle in found]
    )
    ours = []
    for _, configuration, frames in traffic_in(path).runs:
        values = configuration.decode(frames)
        for name in (name[:-4] for name in values if name.endswith("_mag")):
            ours += list(values[f"{name}_mag"] * np.exp(1j * values[f"{name}_ang"]))
    assert len(ours) == len(theirs) > 0
    for part in (np.real, np.imag):  # It prints three decimals of a volt and of a degree.
        assert_allclose(
            np.sort(part(ours)), np.sort(part(theirs)), atol=1e-3 + 1e-5 * max(abs(theirs))
        )


needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")


@needs_tshark
@pytest.mark.parametrize("name", ["draft_abc", "same_id", "udp_5", "cfg3"])
def test_tshark_decodes_the_same_phasors(name, tmp_path):
    frames = [bytes(Frame(Kind.CFG3, 7, SOC, 0, bytes(2) + cfg3_body())), CFG3_DATA]
    own = capture(tmp_path / "r.pcap", map(udp, frames))
    assert_tshark_agrees(own if name == "cfg3" else FOLDER / f"{name}.pcap")


@needs_tshark
@pytest.mark.parametrize("name", ["1PMU_TCP", "1PMU_UDP", "2PMUsInSync_TCP"])
def test_tshark_agrees_on_real_traffic(shared, name):
    assert_tshark_agrees(shared / f"samples/c37118/C37.118_{name}.pcap")


@pytest.mark.parametrize("stored", [False, True])
def test_udp_that_is_sent_unasked(stored, tmp_path):
    address, done = Address(socket.SOCK_DGRAM, "127.0.0.1", free_port()), threading.Event()
    (tmp_path / "cfg.bin").write_bytes(cfg2())
    stranger = bytes(Frame(Kind.DATA, 8, SOC, 0, bytes(18)))

    def pmu():
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            while not done.wait(0.02):
                for frame in [stranger, datum(1), *[cfg2()] * (not stored)]:
                    link.sendto(frame, (address.host, address.port))

    threading.Thread(target=pmu, daemon=True).start()
    known = read_configuration(tmp_path / "cfg.bin", 7) if stored else None
    with closing(overhear(address, 7, 10, known)) as batches:
        batch = next(batches)
    done.set()
    assert batch.configuration.decode(batch.frames)["A.V_mag"][0] == 101


def converse(replies, pause=0.0):
    """The first batch from a PMU that answers these commands, and all the commands that it got."""
    address, heard = Address(socket.SOCK_STREAM, "127.0.0.1", free_port()), []

    def pmu(listener):
        with listener, listener.accept()[0] as link:
            splitter = Splitter()
            while chunk := link.recv(100):
                for frame in splitter.feed(chunk):
                    heard.append(Command(int.from_bytes(frame.body)))
                    time.sleep(pause * (heard[-1] == Command.START))
                    link.sendall(replies.get(heard[-1], b""))

    (thread := threading.Thread(target=pmu, args=[address.listen()], daemon=True)).start()
    with closing(receive(address, 7, patience=1)) as batches:
        batch = next(batches)
    thread.join(10)
    return batch, heard


def test_a_device_with_only_cfg3_is_asked_for_it_and_told_to_stop():
    configuration = bytes(Frame(Kind.CFG3, 7, SOC, 0, bytes(2) + cfg3_body()))
    _, heard = converse({Command.SEND_CFG3: configuration, Command.START: CFG3_DATA})
    assert heard == [Command.SEND_CFG2, Command.SEND_CFG3, Command.START, Command.STOP]


def test_a_slow_device_is_waited_for():
    slow = Configuration(1000, PLAIN.stations, -5)
    batch, _ = converse({Command.SEND_CFG2: cfg2(slow), Command.START: datum(0)}, pause=4.2)
    assert batch.configuration.frame_rate == 0.2


def test_pmus_of_two_rates_keep_their_own_times(tmp_path):
    packets = []
    for code, rate in ((1, 30), (2, 20)):
        station = Station(f"S{rate}", code, 15, {"V": 0}, {}, 0, 50.0)
        packets += [Frame(Kind.CFG2, code, SOC, 0, bytes(Configuration(10**6, (station,), rate)))]
        for k in range(rate):
            body = struct.pack(">H4f", 0, k / rate, 0, 50, 0)
            packets += [Frame(Kind.DATA, code, SOC, round(1e6 * k / rate), body)]
    cells = read_capture(capture(tmp_path / "r.pcap", map(udp, map(bytes, packets))), False).cells
    assert len(cells) == 40
    for rate in (30, 20):
        own = cells.dropna(subset=f"S{rate}.V_mag")
        assert_allclose(own.time - SOC, np.arange(rate) / rate, atol=1e-5)


CFG3 = bytes(Frame(Kind.CFG3, 7, SOC, 0, bytes(2) + cfg3_body()))


def cfg2_of_the_same_data(unit=25_000, changes=0):
    station = Station("A", 7, 1, {"I": 1 << 24 | unit}, {"F": 0}, 0, 50.0)
    body = bytes(Configuration(1000, (station,), 10))
    return bytes(Frame(Kind.CFG2, 7, SOC, 0, body[:-4] + changes.to_bytes(2) + body[-2:]))


@pytest.mark.parametrize("order", ["23d", "32d", "232d", "2d3", "d23", "23|d"])
def test_cfg2_names_the_columns_and_cfg3_scales_them(order, tmp_path):
    frames = {"2": cfg2_of_the_same_data(), "3": CFG3, "d": CFG3_DATA}
    flows = [b"".join(map(frames.get, flow)) for flow in order.split("|")]
    packets = [tcp(flows[0]), *map(udp, flows[1:])]
    cells = read_capture(capture(tmp_path / "r.pcap", packets), False).cells
    assert_allclose(cells[["A.I_mag", "A.I_ang", "A.F"]], [[500, 0.375, 23]])


def test_a_changed_cfg2_outdates_cfg3(tmp_path):
    frames = [cfg2_of_the_same_data(), CFG3, cfg2_of_the_same_data(50_000, 1), CFG3_DATA]
    cells = read_capture(capture(tmp_path / "r.pcap", map(udp, frames)), False).cells
    assert cells["A.I_mag"].item() == 1000
