import json

import pytest

from estimators import catalogue


def test_an_amendment_keeps_the_fields_that_it_leaves_out(service, patient):
    assert service.http.put(f"/patients/{patient}", json={"age": 61, "bed": "7"}).status_code == 201
    amended = service.http.put(f"/patients/{patient}", json={"weight_kg": 80, "bed": None})
    assert amended.status_code == 200
    shown = service.get(f"/patients/{patient}")
    assert [shown[k] for k in ("id", "age", "weight_kg", "bed", "clock")] == [
        patient,
        61,
        80,
        None,
        "wall",
    ]


def test_discharge_keeps_the_record_and_readmission_opens_a_new_one(toy_service, patient):
    first = toy_service.admit(patient, "ledger")
    toy_service.send(patient, [{"signal": "map", "time": t, "value": 70} for t in range(11)])
    toy_service.http.delete(f"/patients/{patient}")
    assert len(toy_service.history(patient, "ledger")) == 3
    assert patient not in [each["id"] for each in toy_service.get("/patients")["patients"]]
    assert patient in [
        each["id"] for each in toy_service.get("/patients", discharged=True)["patients"]
    ]
    late = {"samples": [{"signal": "map", "time": 12, "value": 70}]}
    assert toy_service.http.post(f"/patients/{patient}/samples", json=late).status_code == 409

    assert toy_service.admit(patient, "ledger")["earlier_admissions"] == [first["admission"]]
    assert toy_service.history(patient, "ledger") == []
    assert len(toy_service.history(patient, "ledger", admission=first["admission"])) == 3


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"estimators": [{"name": "sepsis"}]}, "no estimator 'sepsis'"),
        ({"estimators": [{"name": "hemorrhage", "filter": "ukf"}]}, "no filter 'ukf'"),
        ({"estimators": [{"name": "hemorrhage", "population": "/etc/passwd"}]}, "no population"),
        ({"estimators": [{"name": "hemorrhage", "options": {"seed": -1}}]}, "option seed"),
        ({"estimators": [{"name": "hemorrhage"}] * 2}, "listed twice"),
        ({"estimators": [{"name": "hypnosis"}], "age": 50}, "weight_kg"),
        ({"weight_kg": -3}, "weight_kg"),
        ({"wieght_kg": 70}, "wieght_kg"),
        (
            {"alerts": [{"name": "x", "estimator": "hemorrhage", "value": "y", "above": 1}]},
            "p_bleeding",
        ),
    ],
)
def test_a_bad_admission_is_refused_by_name_and_admits_no_one(service, patient, body, named):
    answer = service.http.put(f"/patients/{patient}", json=body)
    assert (answer.status_code, answer.headers["content-type"]) == (422, "application/problem+json")
    assert named in answer.json()["detail"]
    assert service.http.get(f"/patients/{patient}").status_code == 404


def test_an_id_is_only_text(toy_service, patient):
    odd = f"{patient} {{a}}:*<b>é"
    toy_service.admit(odd, "ledger")
    toy_service.send(odd, [{"signal": "map", "time": 0, "value": 70}])
    assert [each["patient"] for each in toy_service.history(odd, "ledger")] == [odd]
    assert patient not in toy_service.log.read_text()


def test_an_uploaded_population_is_named_on_admission(service, patient):
    document = catalogue()["hemorrhage"].populations["sheep"].to_json()
    assert service.http.put("/populations/adult", json=document).status_code == 409
    broken = service.http.put(f"/populations/{patient}", json={**document, "version": 9})
    assert "version 9" in broken.json()["detail"]
    service.ok(service.http.put(f"/populations/{patient}", json=document))

    volumes = []
    for population in (patient, "sheep", "adult"):
        service.admit(patient, {"name": "hemorrhage", "population": population})
        service.send(patient, [{"signal": "map", "time": 0, "value": 85}])
        volumes.append(service.history(patient, "hemorrhage")[0]["values"]["blood_volume"]["mean"])
    assert volumes[0] == volumes[1] < 3.5 < volumes[2]


def test_the_catalogues_give_steps_and_units(service):
    steps = {each["name"]: each["step_s"] for each in service.get("/estimators")["estimators"]}
    assert steps == {
        "map_response": 5,
        "hypnosis": 2,
        "blockade": 20,
        "hemorrhage": 60,
        "oxygenation": 5,
    }
    units = {each["name"]: each["unit"] for each in service.get("/signals")["signals"]}
    assert (units["propofol"], units["propofol_bolus"], units["abp"]) == ("mg/h", "mg", "mmHg")


def test_a_bed_holds_one_patient(service, patient):
    for each in ("first", "second"):
        service.admit(f"{patient}-{each}", bed=patient)
    assert [service.get(f"/patients/{patient}-{each}")["bed"] for each in ("first", "second")] == [
        None,
        patient,
    ]


def test_a_patient_who_was_read_can_be_put_back_by_plain_curl(service, patient):
    shown = service.admit(patient, "hemorrhage", age=40)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    amended = service.ok(
        service.http.put(
            f"/patients/{patient}", content=json.dumps({**shown, "age": 41}), headers=form
        )
    )
    assert (amended["age"], amended["alerts"]) == (41, shown["alerts"])
