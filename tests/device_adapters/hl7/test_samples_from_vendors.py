"""Messages from real devices, from their manuals and from the standard."""

import json

import hl7
import numpy as np
import pytest

from device_adapters.hl7.acknowledgement import Outcome, acknowledge
from device_adapters.hl7.message import parse
from device_adapters.hl7.observations import Interpreter
from device_adapters.times import parse_time


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "devices/captures/hl7"


@pytest.fixture
def read(folder):
    def read(name, **options):
        interpreter = Interpreter()
        found = interpreter.read(parse((folder / f"{name}.hl7").read_bytes()), 0, **options)
        return [sample for samples in found.values() for sample in samples], interpreter.counts

    return read


def values(samples, signal):
    return [sample.value for sample in samples if sample.signal == signal]


PRESSURES = ("systolic_pressure", "diastolic_pressure", "map")
CUFF = ("nibp_systolic", "nibp_diastolic", "nibp_map")


@pytest.mark.parametrize(
    ("name", "signals", "expected", "time"),
    [
        ("mindray_nseries_numerics", (*PRESSURES, "spo2", "heart_rate"), (95, 37, 56, 100, 78),
         "2026-06-26T02:48:37Z"),
        ("philips_piic_mdil", (*PRESSURES, "spo2"), (120, 70, 91, 95), "2003-01-10T15:26:30Z"),
        ("ge_b40_assembled", PRESSURES, (112, 76, 95), "2013-01-22T13:41:00Z"),
        ("ihe_pcd01_cuff_ucum", CUFF, (111, 60, 80), "2011-06-02T04:58:42Z"),
        ("comen_no_ack_wanted", ("heart_rate",), (91,), "2026-06-26T10:46:52.621Z"),
        ("vitalrecorder_numerics", ("heart_rate", "spo2"), (72, 98), "2025-03-23T14:30:00Z"),
    ],
)  # fmt: skip
def test_numerics_give_their_values_and_time(read, name, signals, expected, time):
    samples, _ = read(name)
    assert [set(values(samples, signal)) for signal in signals] == [{value} for value in expected]
    assert {(sample.time_us, sample.flags) for sample in samples} == {(parse_time(time), ())}


def test_every_number_of_every_message_becomes_a_sample_of_its_own(folder, read):
    for file, known in json.loads((folder / "expected.json").read_text()).items():
        if "wave" in file:
            continue
        numbers = [
            float(o["value"].strip("()")) for o in known["observations"] if o["type"] == "NM"
        ]
        samples, _ = read(file.removesuffix(".hl7"), keep_status_x=True)
        distinct = {(s.signal, s.time_us, s.source): s for s in samples if s.signal != "dopamine"}
        assert [sample.value for sample in distinct.values()] == numbers, file


def test_fields_are_split_as_the_hl7_package_splits_them(folder):
    for file in folder.glob("*.hl7"):
        ours = parse(file.read_bytes())
        theirs = hl7.parse(file.read_bytes().decode())
        for segment, known in zip([ours.header, *ours.segments], theirs, strict=True):
            assert [segment.raw(n) for n in range(len(known))] == [str(field) for field in known]


def test_demo_data_are_flagged_and_twins_are_kept_apart(read):
    samples, _ = read("mindray_egateway_numerics_demo")
    assert {sample.flags for sample in samples} == {("demo",)}
    assert (values(samples, "map"), values(samples, "bis")) == ([93, 95], [50, 54])
    assert not values(samples, "norepinephrine")  # only a programmed flow is given for it


def test_a_value_in_brackets_is_questionable(read):
    sample = read("mindray_nseries_parenthesised")[0][0]
    assert (sample.signal, sample.value, sample.flags) == ("heart_rate", 75, ("questionable",))


def test_waves_are_scaled_and_timed(read):
    (wave,) = (s for s in read("mindray_egateway_waves")[0] if s.signal == "abp")
    assert (wave.rate_hz, len(wave.values), wave.unit) == (128, 128, "mmHg")
    assert (wave.values[0], np.min(wave.values), np.max(wave.values)) == (85.5, 79.4, 119.5)
    assert wave.end_us == parse_time("2024-01-01T12:00:00-05:00")


def test_a_wave_of_invalid_points_is_a_counted_gap(read):
    assert read("mindray_wave_all_invalid") == ([], {"wave_blocks_without_value": 1})


def test_status_x_is_counted_and_left_out_unless_the_sender_is_known_to_misuse_it(read):
    assert read("ihe_pcd01_philips_gateway") == ([], {"values_with_status_x": 9})
    samples, _ = read("ihe_pcd01_philips_gateway", keep_status_x=True)
    times = {sample.signal: sample.time_us for sample in samples}
    assert (times["spo2"] - times["nibp_map"]) / 3.6e9 == pytest.approx(6.6, abs=0.05)


def test_a_pump_event_gives_its_flow_with_the_concentration(read):
    samples, _ = read("ihe_pcd10_delivery_start")
    (rate,) = (sample for sample in samples if sample.signal == "dopamine")
    assert (rate.value, rate.unit, rate.source) == (15.4, "mL/h @ 1.6 mg/mL", "E0002/1.1")
    assert (values(samples, "dose_rate"), values(samples, "patient_weight")) == ([5], [82])


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("mindray_nseries_numerics", "CA"),
        ("bbraun_pcd04_alarm", "CA"),
        ("ge_b40_assembled", "AA"),
        ("philips_piic_mdil", "AA"),
        ("comen_no_ack_wanted", None),
    ],
)
def test_each_sender_gets_the_acknowledgement_that_it_expects(folder, name, code):
    data = (folder / f"{name}.hl7").read_bytes()
    reply = acknowledge(parse(data), Outcome.ACCEPTED, 0)
    if code is None:
        assert reply is None
        return
    sent, answer = hl7.parse(data.decode()), hl7.parse(reply.decode())
    assert (answer["MSA.1"], answer["MSA.2"]) == (code, sent["MSH.10"])
    assert str(answer.segment("MSH")[5]) == str(sent.segment("MSH")[3])
    assert str(answer.segment("MSH")[9]) == f"ACK^{sent['MSH.9.1.2']}^ACK"
    assert answer["MSH.12"] == sent["MSH.12"]
