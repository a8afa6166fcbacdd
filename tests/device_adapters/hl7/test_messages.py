from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_adapters.hl7 import mllp
from device_adapters.hl7.acknowledgement import Outcome, acknowledge, code
from device_adapters.hl7.beds import short_names
from device_adapters.hl7.message import MessageError, parse
from device_adapters.hl7.observations import Interpreter
from device_adapters.samples import check
from device_adapters.times import parse_time
from device_adapters.units import conversion
from tests.device_adapters.damage import damaged
from tests.device_adapters.hl7.writing import mean_pressure, message, obx

NOON = parse_time("2026-03-01T12:00:00Z")
ML_H = "265266^MDC_DIM_MILLI_L_PER_HR^MDC"


def read(data, interpreter=None, arrival_us=NOON, **options):
    return (interpreter or Interpreter()).read(parse(data), arrival_us, **options).get("ICU^^7", [])


def arterial_wave(points, rate=100, resolution="0.5"):
    return [
        obx("150032^MDC_PRESS_BLD_ART^MDC", points, path="1.1.1.9", kind="NA"),
        obx("0^MDC_ATTR_SAMP_RATE^MDC", rate, path="1.1.1.9.1"),
        obx("2327^MDC_ATTR_NU_MSMT_RES^MDC", resolution, "266016^^MDC", path="1.1.1.9.2"),
        obx("196660^MDC_EVT_INOP^MDC", 32767, path="1.1.1.9.3"),
    ]


def pump(event, flow, drug="Propofol 2%", strength=20, delivery="delivering", second=0, more=()):
    rows = [
        obx("70053^MDC_DEV_PUMP_INFUS_SYRINGE_MDS^MDC", "", path="1.0.0.0", kind="", device="P1"),
        obx("68487^^MDC", f"0^MDC_EVT_PUMP_DELIV_{event}^MDC", path="1.0.0.1", kind="CWE"),
        obx("158014^^MDC", flow, ML_H, path="1.1.1.2"),
        obx("158005^^MDC", f"^pump-delivery-status-{delivery}", path="1.1.2.1", kind="CWE"),
        obx("157784^^MDC", 30, ML_H, path="1.1.2.2"),
        obx("184514^^MDC", drug, path="1.1.2.3", kind="ST"),
        obx("157760^^MDC", strength, "mg/mL^mg/mL^UCUM", path="1.1.2.4"),
    ]
    return message(*rows, *more, kind="ORU^R42", time=f"202603011200{second:02}+0000")


def doses(data, interpreter=None):
    """In the catalogue's units, for a patient of 80 kg."""
    return {
        s.signal: pytest.approx(s.value * conversion(s.signal, s.unit).scale(80))
        for s in read(data, interpreter)
        if s.source.startswith("P1")
    }


def test_the_delimiters_escapes_and_character_set_are_the_senders():
    text = "MSH#*~\\&#Ger\xe4t\\F\\1*x######ORU*R01#5#P#2.4######8859/1\nPV1##I# ICU * *7\n"
    parsed = parse((text + 'OBX##NM#150456**MDC##97,5#""').encode("latin-1"))
    assert parsed.sender == "Gerät#1"
    (sample,) = Interpreter().read(parsed, NOON)["ICU^^7"]
    assert (sample.signal, sample.value, sample.time_us) == ("spo2", 97.5, NOON)
    reply = acknowledge(parsed, Outcome.FAULTY, NOON, "a#b\r")
    assert b"#Ger\xe4t\\F\\1*x#" in reply
    assert reply.endswith(b"\rMSA#AE#5#a\\F\\b\r")


@pytest.mark.parametrize("data", [b"", b"PID|1", b"MSH|^~", b"MSH|^~\\&|A", message() + b"\rMSH|"])
def test_what_is_not_one_message_is_refused(data):
    with pytest.raises(MessageError):
        parse(data)


@pytest.mark.parametrize(
    ("acks", "stored", "failed"),
    [("AL|NE", "CA", "CE"), ("NE|AL", "AA", "AR"), ("|", "AA", "AR"), ("NE|NE", None, None),
     ("ER|NE", None, "CE"), ("NE|SU", "AA", None), ("AL|AL", "CA", "CE")],
)  # fmt: skip
def test_the_acknowledgement_follows_msh_15_and_16(acks, stored, failed):
    parsed = parse(message(acks=acks))
    assert (code(parsed, Outcome.ACCEPTED), code(parsed, Outcome.TRY_AGAIN)) == (stored, failed)
    assert code(parsed, Outcome.ACCEPTED, "AA") == "AA"
    assert code(parsed, Outcome.ACCEPTED, "none") is None


def test_a_row_takes_its_own_time_then_its_ancestors_then_the_requests():
    samples = read(
        message(
            obx("70687^CHAN^MDC", "", path="1.2.1.0", kind="", status="X", time="20260301125800"),
            mean_pressure(81, path="1.2.1.1", time="20260301125900.25"),
            mean_pressure(82, path="1.2.1.2"),
            mean_pressure(83, path="1.3.1.1"),
            mean_pressure(84, path="1.4.1.1", time="yesterday"),
            time="20260301130000+0100",
        )
    )
    assert [(s.time_us - NOON) / 1e6 for s in samples] == [-59.75, -120, 0]


@pytest.mark.parametrize("true", ["2026-10-25T00:30:00Z", "2026-10-25T01:30:00Z"])
def test_the_repeated_hour_in_autumn_is_settled_by_the_arrival(true):
    data = message(mean_pressure(80), time="20261025023000")
    (sample,) = read(data, arrival_us=parse_time(true) + 2_000_000, zone=ZoneInfo("Europe/Berlin"))
    assert sample.time_us == parse_time(true)


def test_flags_corrections_and_withdrawals_are_passed_on():
    assert read(message(mean_pressure(80, flags="ALACT~QUES")))[0].flags == ("questionable",)
    first, corrected, withdrawn = (
        read(message(mean_pressure(value, status=status)))[0]
        for value, status in ((80, "R"), (88, "C"), ("", "W"))
    )
    assert first.source == corrected.source == withdrawn.source
    assert corrected.version > first.version
    assert (corrected.value, withdrawn.value) == (88, None)


def test_only_the_code_map_makes_a_signal_of_an_unknown_code():
    data = message(obx("150039^MAP^99ACME", 11), obx("7^Sat^99ACME", 0.9))
    assert [s.signal for s in read(data)] == ["map_unmapped", "sat"]
    mapped = read(data, Interpreter({"150039^99ACME": "map:kPa", "7": "spo2:fraction"}))
    assert [(s.signal, s.unit) for s in mapped] == [("map", "kPa"), ("spo2", "fraction")]


def test_a_second_patient_in_a_message_does_not_inherit_the_first_ones_bed():
    data = message(mean_pressure(80), "PID|||Y", "OBR|2", mean_pressure(50))
    found = Interpreter().read(parse(data), NOON)
    assert {bed: [s.value for s in found[bed]] for bed in found} == {"ICU^^7": [80], "": [50]}


def test_a_wave_keeps_its_gaps_and_is_never_scaled_by_guess():
    (wave,) = read(message(*arterial_wave("160^32767^^170")))
    np.testing.assert_equal(wave.values, [80, np.nan, np.nan, 85])
    assert read(message(*arterial_wave("160", resolution="")))[0].signal == "abp_unconverted"


def test_a_wave_that_does_not_fill_its_span_is_flagged():
    data = message(*arterial_wave("^".join(["160"] * 125), rate=250))
    spanned = data.replace(b"+0000\rOBX", b"+0000|20260301120001+0000\rOBX")
    assert read(spanned)[0].flags == ("wrong_rate",)


@pytest.mark.parametrize(
    ("place", "names"),
    [
        ("ICU^^7", []),
        ("ICU^2^7^HOSP", ["ICU^2^7"]),
        ("^^7^&107", ["^^7", "7"]),
        ("^^Doc1&5&1", ["^^Doc1", "Doc1&5&1", "Doc1"]),
    ],
)
def test_a_bed_goes_by_its_number_alone_only_where_no_unit_is_given(place, names):
    assert short_names(place) == names


def test_a_pump_gives_its_flow_now_and_not_the_programmed_one():
    assert doses(pump("START", 30)) == {"propofol": 600}
    assert doses(pump("COMP", 0.5, delivery="kvo")) == {"propofol": 10}
    assert doses(pump("STOP", 0, delivery="not-delivering")) == {"propofol": 0}
    assert doses(pump("STOP", "", strength="")) == {"propofol": 0}


def test_a_change_of_rate_within_one_second_leaves_the_pump_running():
    stop, start = read(pump("STOP", 0, delivery="transitioning"))[0], read(pump("START", 40))[0]
    assert (stop.value, start.value, stop.source) == (0, 40, start.source)
    assert start.time_us - stop.time_us == 1


def test_without_a_concentration_the_dose_rate_is_used_and_nothing_is_guessed():
    dose = obx("157924^^MDC", 0.1, "265619^^MDC", path="1.1.2.5")
    assert doses(pump("START", 30, "NORadrenaline", "", more=[dose])) == {"norepinephrine": 8}
    assert doses(pump("START", 30, strength="")) == {"propofol_unconverted": 30}


@pytest.mark.parametrize(
    ("label", "signal"),
    [
        ("Ultiva 2mg/40mL", "remifentanil"),
        ("Norepinephrine in saline", "norepinephrine"),
        ("Cisatracurium", "cisatracurium"),
        ("Propofol + Remifentanil", "propofol_remifentanil"),
        ("NaCl 0.9%", "fluid"),
        ("Heparin in NaCl", "heparin_in_nacl"),
        ("Roc", "rocuronium"),
    ],
)
def test_drugs_are_known_by_whole_words_or_by_the_configured_name(label, signal):
    interpreter = Interpreter(drug_names={"ROC": "rocuronium"})
    assert list(doses(pump("START", 30, label), interpreter)) == [signal]


def test_a_drug_ends_when_its_pump_gives_another_or_stops_without_naming_it():
    interpreter = Interpreter()
    doses(pump("START", 30), interpreter)
    switch = pump("START", 6, "Rocuronium", 10, second=5)
    for _ in ("sent", "resent"):
        assert doses(switch, interpreter) == {"propofol": 0, "rocuronium": 60}
    assert doses(pump("STOP", 0, drug="", second=9), interpreter) == {"rocuronium": 0}


def test_each_pump_of_a_rack_has_its_own_rate_and_the_racks_location():
    rows = [obx("0^MDC_ATTR_LOCATION^MDC", "ICU^^7", path="1.0.0.1", kind="PL", device="P1")]
    for module, (drug, flow) in enumerate([("Propofol", 10), ("Remifentanil", 4)], 1):
        rows += [
            obx("158014^^MDC", flow, ML_H, path=f"1.{module}.1.1"),
            obx("184514^^MDC", drug, path=f"1.{module}.2.1", kind="ST"),
            obx("157760^^MDC", 0.05, "264306^^MDC", path=f"1.{module}.2.2"),
        ]
    assert doses(message(*rows, bed="")) == {"propofol": 0.5, "remifentanil": 200}


GOOD = [
    message(mean_pressure(80, time="20260301115900", flags="DEMO"), obx("7^Sat^99X", "(9)", "%")),
    message(*arterial_wave("160^32767^170")),
    pump("START", 30),
]
SPLINTERS = [b"|", b"^", b"~", b"\\", b"&", b"\r", b".", b"-", b"e999", b"9999", b"\x0b", b"\x1c"]


@settings(max_examples=250)
@given(damaged(GOOD, SPLINTERS))
def test_a_damaged_message_is_refused_or_gives_possible_samples_and_a_readable_answer(data):
    try:
        parsed = parse(data)
    except MessageError:
        return
    for samples in Interpreter().read(parsed, NOON).values():
        for sample in samples:
            check(sample)
    reply = acknowledge(parsed, Outcome.ACCEPTED, NOON, style="AA")
    assert parse(reply).segments[0].get(1) == "AA"


@given(damaged([mllp.frame(GOOD[0])], SPLINTERS), st.integers(1, 300))
def test_damage_in_a_stream_spares_the_messages_around_it(bad, size):
    stream, deframer = mllp.frame(GOOD[1]) + bad + mllp.frame(GOOD[2]), mllp.Deframer()
    found = [f for at in range(0, len(stream), size) for f in deframer.feed(stream[at : at + size])]
    assert (found[0], found[-1]) == ((GOOD[1], False), (GOOD[2], False))


def test_only_the_beginning_of_an_overlong_message_is_kept():
    frames = mllp.Deframer(limit=10).feed(mllp.frame(bytes(500)) + mllp.frame(b"0123456789"))
    assert frames == [(bytes(11), True), (b"0123456789", False)]
