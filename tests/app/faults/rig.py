"""Patients that keep streaming while things break, and the check that nothing came of it."""

import itertools
import json
import math
import random
import re
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest
import redis

from app.pipeline import offline
from app.store import embedded
from device_adapters.samples import Sample
from device_adapters.times import SECOND_US
from estimators import Covariates
from tests.app import toys
from tests.app.running import BEDSIDE, clean_environment, essence, eventually

START_US = 1_700_000_000 * SECOND_US
WEIGHT_KG = 70
LEDGERS = (toys.LEDGER, toys.SLOW_LEDGER)


@pytest.fixture(scope="session")
def light_env(tmp_path_factory, pytestconfig):
    """The toy estimators and no others, so that a worker starts without loading any filter."""
    folder = tmp_path_factory.mktemp("only-toys")
    env = toys.install(folder, pytestconfig.rootpath)
    (folder / "sitecustomize.py").write_text(
        "import importlib\nimportlib.import_module('estimators.catalogue').BUILT_IN = ()\n"
    )
    return {**env, "BEDSIDE_ALERTS": "[]", "BEDSIDE_RETENTION_S": "60"}


def stay(seed, from_s, to_s):
    """Simulated readings every 2 s and a pump every 10 s. Any stretch is the same every time."""
    samples = []
    for t in range(from_s + from_s % 2, to_s, 2):
        at = START_US + t * SECOND_US
        samples.append(Sample("map", at, round(80 + 8 * math.sin(seed + t / 90), 2)))
        if t % 10 == 0:
            samples.append(Sample("propofol", at, float(100 + (seed + t // 70) % 5 * 20)))
    return samples


def endless_stay(seed, batch_s=6):
    return (stay(seed, t, t + batch_s) for t in itertools.count(0, batch_s))


def disordered(batches, seed):
    """The same batches, some of them late and some sent again."""
    rng, held = random.Random(seed), []
    for batch in batches:
        fate = rng.random()
        if fate > 0.1:
            yield batch
        if fate < 0.2:
            held.append(batch)
        if held and rng.random() < 0.15:
            yield held.pop(rng.randrange(len(held)))


class Streaming:
    """Sends each patient's batches as an adapter does: again and again until acknowledged."""

    def __init__(self, services, stays, pause_s=0.04):
        self._urls = itertools.cycle([f"{each.url}/api/v1" for each in services])
        self._stays, self._pause_s = stays, pause_s
        self.acknowledged = {patient: [] for patient in stays}
        self.refusals = []
        self._stop, self._give_up, self._error = threading.Event(), False, None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stop.set()
        self._thread.join(0 if failure else 120)
        stuck, self._give_up = self._thread.is_alive(), True
        if self._error:
            raise self._error
        assert failure or not stuck, "a batch was never acknowledged"

    def reached_s(self, patient):
        """How much of this patient's stay has been acknowledged."""
        times = [sample.end_us for sample in list(self.acknowledged[patient])] or [0]
        return (max(times) - min(times)) / SECOND_US

    def go_on(self, seconds=60):
        """Wait until this much more of every stay has been acknowledged."""
        wanted = {patient: self.reached_s(patient) + seconds for patient in self._stays}
        eventually(
            lambda: self._error or all(self.reached_s(p) >= s for p, s in wanted.items()),
            what="ingest",
        )

    def _run(self):
        try:
            with httpx.Client(timeout=30, trust_env=False) as http:
                while not self._stop.wait(self._pause_s):
                    for patient, batches in self._stays.items():
                        batch = next(batches, [])
                        while not self._give_up and not self._offer(http, patient, batch):
                            time.sleep(0.1)
        except Exception as error:
            self._error = error

    def _offer(self, http, patient, batch):
        body = {"samples": [sample.to_json() for sample in batch]}
        try:
            answer = http.post(f"{next(self._urls)}/patients/{patient}/samples", json=body)
        except httpx.TransportError:
            return False
        if answer.status_code == 202:
            self.acknowledged[patient] += batch
            return True
        assert answer.status_code == 503, answer.text
        assert int(answer.headers["Retry-After"]) > 0
        self.refusals.append(answer.json()["detail"])
        return False


def admit(service, name, count=1, stays=endless_stay):
    """Patients with both ledgers, and the batches of each."""
    patients = [f"{name}-{number}" for number in range(count)]
    for patient in patients:
        service.admit(patient, "ledger", "slow_ledger", weight_kg=WEIGHT_KG)
    return {patient: stays(seed) for seed, patient in enumerate(patients)}


def send_in_pieces(service, patient, samples, size=30):
    for at in range(0, len(samples), size):
        service.send(patient, samples[at : at + size])


def assert_whole(service, patient, sent, specs=LEDGERS, covariates=None, **params):
    """Every sample is stored, and each history is that of an undisturbed offline run."""
    stored = service.pages(f"/patients/{patient}/samples", "samples", **params)
    expected = {(each["signal"], each["time"]): each["value"] for each in map(Sample.to_json, sent)}
    assert {(each["signal"], each["time"]): each["value"] for each in stored} == expected
    assert len(stored) == len(expected)
    for spec in specs:
        setup = spec.setup(covariates=covariates or Covariates(weight_kg=WEIGHT_KG))
        history = service.history(patient, spec.name, **params)
        assert history
        assert essence(history) == essence(offline.estimates(sent, spec, setup))


def assert_unharmed(service, streaming):
    for patient, sent in streaming.acknowledged.items():
        eventually(lambda p=patient: finish(service, p), what="the last batch")
        assert_whole(service, patient, sent)
        service.ok(service.http.delete(f"/patients/{patient}"))
    assert '"level":"error"' not in service.log.read_text()


def finish(service, patient):
    body = {"samples": [], "final": True}
    return service.http.post(f"/patients/{patient}/samples", json=body).status_code == 202


def published_s(service, patient):
    """The elapsed time of the newest estimate, or -1 if none can be had."""
    with suppress(httpx.TransportError):
        answer = service.http.get(f"/patients/{patient}/estimates")
        if answer.status_code == 200:
            return max((each["elapsed_s"] for each in answer.json()["estimates"]), default=-1)
    return -1


def estimates_flow(service, streaming):
    """Wait until every patient has an estimate of samples that have not yet been sent."""
    for patient, now_s in [(p, streaming.reached_s(p)) for p in streaming.acknowledged]:
        eventually(lambda p=patient, s=now_s: published_s(service, p) > s + 12, what="an estimate")


def shares(service):
    """How many patients each living worker attends."""
    text = service.http.get(f"{service.url}/metrics").text
    return sorted(int(float(n)) for n in re.findall(r"^bedside_patients\S* (\S+)", text, re.M))


def children(service, kind):
    """The service's own living children: `worker` or `redis`."""
    found = []
    for child in psutil.Process(service.process.pid).children():
        with suppress(psutil.Error):
            if ("worker" in child.cmdline()) if kind == "worker" else "valkey" in child.name():
                found += [child] * (child.status() != psutil.STATUS_ZOMBIE)
    return found


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
    except psutil.NoSuchProcess:
        return True


def redis_of(service):
    return redis.Redis.from_url(embedded.url(service.data_dir))


def parquet_files(folder):
    return sorted(folder.rglob("*.parquet"))


def files_holding(folder, text):
    """The files in which these bytes stand. Compressed ones are not looked into."""
    found = []
    for file in folder.rglob("*"):
        with suppress(OSError):
            found += [file] * (file.is_file() and text.encode() in file.read_bytes())
    return found


def command(*arguments, env=None, answer=""):
    return subprocess.run(
        [BEDSIDE, *map(str, arguments)],
        env=clean_environment(**(env or {})),
        input=answer,
        capture_output=True,
        text=True,
        timeout=120,
    )


@contextmanager
def worker(log, env, *arguments):
    """`bedside worker`, as if on another machine."""
    with log.open("ab") as file:
        process = subprocess.Popen(
            [BEDSIDE, "worker", *map(str, arguments)], env=clean_environment(**env), stderr=file
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def follow(subscriber, until_s, held=None):
    """The ledger's estimates by elapsed time, read up to one, checking that no cursor is missed."""
    held = {"estimates": {}, "cursor": None} if held is None else held
    while max(held["estimates"], default=-1) < until_s:
        message = json.loads(subscriber.recv(120))
        assert message["type"] != "reset"
        if "cursor" in message:
            assert held["cursor"] in (None, int(message["cursor"]) - 1)
            held["cursor"] = int(message["cursor"])
        if message["type"] == "estimate" and message["estimator"] == "ledger":
            held["estimates"][message["elapsed_s"]] = message
    return held
