"""The bytes that each sender sent, from a packet capture: fragments joined, segments in order."""

import io
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...models.errors import InputError

# The bytes before the IP header, by link type: loopback, Ethernet, raw IP and Linux's two.
_LINK_HEADERS = {0: 4, 1: 14, 12: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8")
_TCP, _UDP, _SYN = 6, 17, 2
_IP6_OPTIONS, _IP6_FRAGMENT = (0, 43, 60), 44


class Flow(NamedTuple):
    sender: bytes
    receiver: bytes
    protocol: int
    ports: bytes


class _Fragment(NamedTuple):
    """An IP packet's payload. A whole one is at the offset 0, and has no more after it."""

    route: tuple[bytes, bytes, int]
    identity: int
    offset: int
    more: bool
    data: bytes


def flows_in(path: Path, notes: list[str]) -> Iterator[tuple[Flow, bytes]]:
    """Each connection's bytes, or each pair of UDP ports'. Damage is added to the `notes`."""
    connections: dict[Flow, list[list[tuple[int, bytes]]]] = defaultdict(lambda: [[]])
    for route, data in _whole(_ip_packets(path, notes)):
        flow = Flow(*route, data[:4])
        if flow.protocol == _UDP:
            connections[flow][-1].append((0, data[8:]))
        elif flow.protocol == _TCP and len(data) >= 20:
            if payload := data[4 * (data[12] >> 4) :]:
                connections[flow][-1].append((int.from_bytes(data[4:8]), payload))
            elif data[13] & _SYN:
                connections[flow].append([])
    for flow, each in connections.items():
        for segments in filter(None, each):
            is_tcp = flow.protocol == _TCP
            yield flow, _in_order(segments) if is_tcp else b"".join(data for _, data in segments)


def _in_order(segments: list[tuple[int, bytes]]) -> bytes:
    """A TCP stream. What was sent again counts once, however it was cut the second time."""
    placed, position, last = [], 0, segments[0][0]
    for number, data in dict.fromkeys(segments):
        position, last = position + (number - last + 2**31) % 2**32 - 2**31, number
        placed.append((position, data))
    stream, end = bytearray(), min(placed)[0]
    for position, data in sorted(placed, key=lambda segment: segment[0]):
        overlap = max(end - position, 0)
        known = stream[len(stream) - overlap :][: len(data)] if overlap < 1 << 17 else b""
        stream += data[len(known) :] if data.startswith(known) else data
        end = max(end, position + len(data))
    return bytes(stream)


def _whole(packets: Iterator[_Fragment]) -> Iterator[tuple[tuple[bytes, bytes, int], bytes]]:
    waiting: dict[object, dict[int, _Fragment]] = defaultdict(dict)
    for packet in packets:
        if not (packet.offset or packet.more):
            yield packet.route, packet.data
            continue
        held = waiting[packet.route, packet.identity]
        if held.get(packet.offset, packet) != packet:  # The identity has come round again.
            held.clear()
        held[packet.offset] = packet
        data = b""
        while (part := held.get(len(data))) and part.data:
            data += part.data
            if not part.more:
                del waiting[packet.route, packet.identity]
                yield packet.route, data
                break


def _ip_packets(path: Path, notes: list[str]) -> Iterator[_Fragment]:
    import dpkt

    damage = (ValueError, LookupError, ArithmeticError, struct.error, dpkt.UnpackError)
    try:
        reader = dpkt.pcap.UniversalReader(io.BytesIO(path.read_bytes()))
        link_header = _LINK_HEADERS[reader.datalink()]
    except damage:
        raise InputError(f"{path} is not a capture of IP traffic; save it as pcap") from None
    try:
        for _, packet in reader:
            skip = link_header
            while packet[skip - 2 : skip] in _VLAN_TAGS:
                skip += 4
            with suppress(LookupError, struct.error):
                yield {4: _ip4, 6: _ip6}[packet[skip] >> 4](packet[skip:])
    except damage:
        notes.append("it ends in the middle of a packet; what comes before is used")


def _ip4(packet: bytes) -> _Fragment:
    first, length, identity, place, protocol, *hosts = struct.unpack_from(">BxHHHxB2x4s4s", packet)
    data = packet[4 * (first & 15) : length or None]  # A network card may fill in the length.
    route = (hosts[0], hosts[1], protocol)
    return _Fragment(route, identity, 8 * (place & 0x1FFF), bool(place & 0x2000), data)


def _ip6(packet: bytes) -> _Fragment:
    length, protocol, sender, receiver = struct.unpack_from(">4xHBx16s16s", packet)
    data, place, identity = packet[40 : 40 + length if length else None], 0, 0
    while protocol in _IP6_OPTIONS:
        protocol, data = data[0], data[8 + 8 * data[1] :]
    if protocol == _IP6_FRAGMENT:
        (protocol, place, identity), data = struct.unpack_from(">BxHI", data), data[8:]
    return _Fragment((sender, receiver, protocol), identity, place & ~7, bool(place & 1), data)
