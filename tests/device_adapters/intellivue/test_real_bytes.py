"""The core against bytes from real monitors, and requests against those of other clients."""

import json
import math
from collections import Counter, defaultdict
from datetime import UTC, datetime

import numpy as np
import pytest

from device_adapters.intellivue import association, framing, messages
from device_adapters.intellivue.capture import is_capture, read_capture
from device_adapters.intellivue.decoder import Decoder
from device_adapters.intellivue.encoding import Attribute, Reader, read_wall_clock
from device_adapters.intellivue.messages import Created, Kind, PollResult
from device_adapters.times import from_datetime


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "devices/captures/intellivue"


@pytest.fixture(scope="module")
def raw(folder):
    return (folder / "serial_capture.bin").read_bytes()


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "serial_capture.expected.json").read_text())


@pytest.fixture(scope="module")
def frames(raw):
    deframer = framing.Deframer()
    return [m for at in range(0, len(raw), 777) for m in deframer.feed(raw[at : at + 777])]


def utc(text):
    return from_datetime(datetime.fromisoformat(text).replace(tzinfo=UTC))


def test_every_frame_is_found_and_frames_again_to_the_same_bytes(raw, frames, expected):
    whole = expected["whole_file"]
    assert len(frames) == whole["good_frames"] == 2887
    assert b"".join(map(framing.frame, frames)) == raw[: whole["unfinished_frame_at_offset"]]


def test_every_data_message_is_read(frames, expected):
    read = [messages.read(frame) for frame in frames[1:]]
    kinds = Counter(message.kind for message in read if isinstance(message, PollResult))
    assert kinds[Kind.NUMERIC] == expected["whole_file"]["numeric_result_messages"]
    assert kinds[Kind.WAVE] == expected["whole_file"]["wave_result_messages"]


def test_the_first_frames_give_the_values_decoded_elsewhere(frames, expected):
    compared = 0
    for frame, known in zip(frames, expected["first_45_frames"], strict=False):
        if known["kind"] != "poll_result":
            continue
        result = messages.read(frame)
        assert (result.kind, result.ticks) == (known["object_class"], known["ticks"])
        assert list(result.objects) == [(o["context"], o["handle"]) for o in known["objects"]]
        for given, listed in zip(result.objects.values(), known["objects"], strict=True):
            if "numerics" not in listed:
                continue
            single = Attribute.NUMERIC in given
            reader = Reader(given[Attribute.NUMERIC] if single else given[Attribute.NUMERICS][4:])
            for one in listed["numerics"]:
                codes = tuple(int(one[key], 16) for key in ("physio_id", "state", "unit"))
                assert reader.unpack("HHH") == codes
                assert reader.number() == pytest.approx(float(one["value"]), nan_ok=True)
                compared += 1
    assert compared > 50


def test_the_capture_reads_as_a_recording(folder, expected):
    whole, counts, signals = expected["whole_file"], Counter(), defaultdict(list)
    for sample in read_capture(folder / "serial_capture.bin", counts):
        signals[sample.signal].append(sample)
    beats = signals["heart_rate"]
    assert [s.value for s in beats] == [60.0] * whole["heart_rate_values"]
    assert beats[0].time_us == utc("2021-04-22T11:47:26") + (1963008 - 1950208) * 125
    assert set(np.diff([s.time_us for s in beats])) == {1_024_000}
    lead = np.concatenate([s.values for s in signals["ecg_ii"]])
    assert list(lead[:5]) == whole["lead_II_first_5_mV"]
    assert len(lead) == whole["lead_II_samples"]
    assert np.round((lead + 40.96) / 0.005).sum() == whole["lead_II_raw_sum"]
    assert {(s.rate_hz, s.unit) for s in signals["ecg_ii"]} == {(250, "mV")}
    pleth = np.concatenate([s.values for s in signals["pleth"]])
    assert list(pleth) == [whole["pleth_constant_raw"]] * whole["pleth_samples"]
    assert not {"spo2", "nibp_map"} & signals.keys()
    assert set(counts) == {"messages", "samples", "readings_without_value"}


def test_a_capture_is_recognised_even_from_the_middle_of_a_frame(raw):
    assert is_capture(raw[:8])
    assert is_capture(raw[100_000:104_096])
    assert not is_capture(b"time,map\n0,80\n")


def test_the_acceptance_is_read_and_the_simulator_writes_the_same_bytes(frames):
    assert association.read_accept(frames[0]) == (4000, 996, 0x8E000000)
    assert association.accept(association.Grant(4000, 996, 0x8E000000)) == frames[0]


def test_messages_of_other_monitors_are_read(folder):
    listed = json.loads((folder / "single_messages.json").read_text())["messages"]
    known = {one["name"]: bytes.fromhex(one["hex"]) for one in listed}
    created = messages.read(known["mds_create_event"])
    assert (created.invoke_id, created.ticks) == (1, 691760896)
    assert read_wall_clock(created.attributes[Attribute.WALL_CLOCK]) == utc("2018-07-18T13:23:41")
    patient = messages.read(known["demographics_no_patient"])
    assert (patient.kind, patient.ticks, list(patient.objects)) == (42, 623095040, [(0, 80)])
    assert math.isnan(Reader(patient.objects[0, 80][0x09DF]).number())
    assert messages.read(known["error_no_such_attribute"])[:3] == (3, 0, 7)
    decoder = Decoder()
    assert not any(decoder.feed(message)[1] for message in known.values())
    assert not decoder.counts["damaged_messages"]


def test_what_we_send_is_byte_for_byte_what_the_guide_lays_out(folder):
    listed = json.loads((folder / "built_vectors.json").read_text())["messages"]
    known = {one["name"]: one for one in listed}
    ours = {
        "association_request_full": association.request(),
        "mds_create_confirm": messages.confirmation(Created(1, 0x484700, {})),
        "single_poll_mds_all": messages.poll(0, 1, Kind.MONITOR),
        "keep_alive": messages.poll(2, 2, Kind.ALERT, messages.STATIC_CONTEXT),
        "extended_poll_numerics_600s": messages.poll(3, 2, Kind.NUMERIC, duration_s=600),
        "extended_poll_waves_600s": messages.poll(4, 3, Kind.WAVE, duration_s=600),
        "set_wave_list_abp_art_pleth": messages.choose_waves(0, [0x4A14, 0x4A10, 0x4BB4]),
        "release_request": association.RELEASE_REQUEST,
        "release_response": association.RELEASE_RESPONSE,
        "refuse": association.REFUSAL,
        "abort": association.ABORT,
    }
    for name, message in ours.items():
        assert message.hex() == known[name]["hex"], name
        assert framing.frame(message).hex() == known[name]["serial_frame_hex"], name
