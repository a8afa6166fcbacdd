"""The messages that open and close an association. The first byte tells which one it is."""

import struct
from typing import NamedTuple

from device_adapters.intellivue.encoding import ProtocolError, Reader, attributes, listed

REQUEST, ACCEPTED, REFUSED, RELEASE, RELEASED, ABORTED = (
    bytes([kind]) for kind in (0x0D, 0x0E, 0x0C, 0x09, 0x0A, 0x19)
)

REFUSAL = bytes.fromhex("0c03320100")
RELEASE_REQUEST = bytes.fromhex("0918c11661803080020101a0806280800100") + bytes(8)
RELEASE_RESPONSE = bytes.fromhex("0a18c11661803080020101a0806380800100") + bytes(8)
ABORT = bytes.fromhex(
    "192e110103c129a080a0803080020101060251010000000061803080020101a0806480800101"
) + bytes(10)

NUMERICS_OPTION, WAVES_OPTION = 0x80000000, 0x08000000
_OPTIONS = NUMERICS_OPTION | WAVES_OPTION | 0x06000000  # with enumerations and priority lists
_POLL_PROFILE, _POLL_EXTENSIONS, _OBJECT_SUPPORT = 0x0001, 0xF001, 0x0102
_OBJECT_LIMITS = {0x21: 1, 0x06: 201, 0x09: 60, 0x05: 16, 0x2A: 1, 0x36: 1}

# ISO session and presentation headers. They never vary.
_SESSION = bytes.fromhex("0508130100160102800014020002")
_REQUEST_HEADER = bytes.fromhex(
    "3180a0808001010000a280a003000001a4803080020101060452010001308006025101000000003080020102060c"
    "2a8648ce14020100000001013080060c2a8648ce140201000000020100000000000061803080020101a0806080a1"
    "80060c2a8648ce14020100000003010000be802880060c2a8648ce140201000000010102010281"
)
_ACCEPT_HEADER = bytes.fromhex(
    "3180a0808001010000a280a003000001a58030808001008102510100003080800100810c2a8648ce140201000000"
    "02010000000061803080020101a0806180a180060c2a8648ce14020100000003010000a203020100a305a1030201"
    "00be80288002010281"
)
_USER_DATA_MARKS = tuple(map(bytes.fromhex, ("be80288002010281", "be80288081")))


class Grant(NamedTuple):
    """The terms on which a monitor accepted."""

    min_poll_ticks: int
    max_message_bytes: int
    options: int


def request() -> bytes:
    supported = listed(struct.pack(">HHI", 1, *limit) for limit in _OBJECT_LIMITS.items())
    profiles = {_POLL_PROFILE: _profile(Grant(4000, 1456, _OPTIONS)), _OBJECT_SUPPORT: supported}
    return _wrap(REQUEST, _REQUEST_HEADER, _user_data(0x80000000, 0x20000000, profiles))


def accept(grant: Grant) -> bytes:
    profiles = {_POLL_PROFILE: _profile(grant)}
    return _wrap(ACCEPTED, _ACCEPT_HEADER, _user_data(0x00800000, 0x80000000, profiles))


def read_accept(message: bytes) -> Grant:
    mark = next((mark for mark in _USER_DATA_MARKS if mark in message), None)
    if mark is None:
        raise ProtocolError("the association was accepted without its terms")
    reader = Reader(message.partition(mark)[2])
    (length,) = reader.take(1)
    reader.take(length - 0x80 if length > 0x7F else 0)
    reader.take(20)  # versions, system type and start-up mode
    reader.attributes()
    profile = Reader(reader.attributes().get(_POLL_PROFILE, b""))
    _, period, _, size, _, _ = profile.unpack("6I")
    extensions = profile.attributes().get(_POLL_EXTENSIONS, bytes(4))
    return Grant(period, size, Reader(extensions).u32())


def _profile(terms: Grant) -> bytes:
    period, size, options = terms
    fixed = struct.pack(">6I", 0x80000000, period, size, size, 0xFFFFFFFF, 0x60000000)
    return fixed + attributes({_POLL_EXTENSIONS: options.to_bytes(4) + attributes({})})


def _user_data(system_type: int, start_up: int, profiles: dict[int, bytes]) -> bytes:
    fixed = struct.pack(">5I", 0x80000000, 0x40000000, 0, system_type, start_up)
    return fixed + attributes({}) + attributes(profiles)


def _wrap(kind: bytes, header: bytes, user_data: bytes) -> bytes:
    presentation = header + _counted(user_data, 0x7F, b"\x82") + bytes(16)
    return kind + _counted(_SESSION + b"\xc1" + _counted(presentation, 254, b"\xff"), 254, b"\xff")


def _counted(data: bytes, longest_short: int, long_mark: bytes) -> bytes:
    short = len(data) <= longest_short
    return (bytes([len(data)]) if short else long_mark + len(data).to_bytes(2)) + data
