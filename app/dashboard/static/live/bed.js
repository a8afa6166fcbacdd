// All that the ward shows of one patient, kept up by the stream and fetched again when it may lack.

import { get, inBackground, pages, path } from "./api.js";
import { estimators, readingsOf, signals } from "./catalogue.js";
import { now, seconds, stamp } from "./clock.js";
import { endOf, pointsOf } from "./samples.js";
import { slotOf, Track } from "./track.js";

export const TREND_S = 1800;
const TREND_POINTS = 120;
const VITALS_S = { dense: 15, sparse: 900 };
const SETTLES_S = 4;
const RETRY_S = 3;

export class Bed {
  tracks = new Map();
  vitals = new Map();
  alerts = new Map();
  failed = [];
  caughtUp = false;
  /** The time of the newest sample, and when by the wall clock one last came. */
  reach = null;
  receivedAt = null;
  /** `reach` as it was a few seconds ago, which the estimates have had time to catch up with. */
  settledReach = null;
  /** Rises when the patient's details change. */
  edition = 0;
  /** The patient's page listens here. */
  onMessage = null;
  #reaches = [];
  #described = "";
  #vitalsLoaded = false;
  #loadAfter = 0;

  constructor(patient) {
    this.id = patient.id;
    this.describe(patient);
  }

  get name() {
    return this.patient.bed || this.id;
  }

  /** The present by the patient's clock. A recording's is its newest sample. */
  get present() {
    return this.patient.clock === "wall" ? now() : (this.reach ?? now());
  }

  get activeAlerts() {
    return [...this.alerts.values()].filter((alert) => alert.state === "active");
  }

  describe(patient) {
    this.patient = patient;
    const { bed, age, sex, height_cm, weight_kg, clock } = patient;
    const key = JSON.stringify([bed, age, sex, height_cm, weight_kg, clock, patient.estimators]);
    if (key === this.#described) return;
    this.#described = key;
    this.edition++;
    const tracks = patient.estimators
      .filter(({ name }) => estimators.has(name))
      .map(({ name, filter }) => {
        const slot = slotOf(name, filter);
        const fresh = new Track(this.id, estimators.get(name), filter, TREND_S, TREND_POINTS);
        return [slot, this.tracks.get(slot) ?? fresh];
      });
    this.tracks = new Map(tracks);
  }

  /** Take in what the list of patients says beyond the description. */
  note({ last_sample_time, silent_s, failed_estimators, caught_up, active_alerts }, askedAt) {
    [this.failed, this.caughtUp] = [failed_estimators, caught_up];
    if (silent_s !== null) this.receivedAt = Math.max(this.receivedAt, askedAt - silent_s);
    // With no sample since the question, the answer stands even if it is earlier: a withdrawal.
    if (last_sample_time && (this.reach === null || this.receivedAt < askedAt - SETTLES_S)) {
      this.reach = seconds(last_sample_time);
    } else if (last_sample_time) this.reach = Math.max(this.reach, seconds(last_sample_time));
    for (const alert of this.activeAlerts) {
      const listed = active_alerts.some(({ id }) => id === alert.id);
      if (!listed && alert.heardAt < askedAt) this.alerts.delete(alert.id);
    }
    for (const alert of active_alerts) {
      if (!(this.alerts.get(alert.id)?.heardAt >= askedAt)) this.noteAlert(alert);
    }
  }

  noteAlert(alert) {
    this.alerts.set(alert.id, { ...alert, heardAt: now() });
  }

  hear(message) {
    const track = this.tracks.get(slotOf(message.estimator, message.filter));
    if (message.type === "estimate") track?.hear(message);
    else if (message.type === "alert") this.noteAlert(message);
    else if (message.type === "samples") {
      this.receivedAt = now();
      message.samples.forEach((sample) => this.#measure(sample));
    } else if (message.type === "reset") {
      for (const each of message.estimator ? [track] : this.tracks.values()) each?.clear();
    } else if (message.type === "gap") this.#vitalsLoaded = false;
    this.onMessage?.(message);
  }

  /** Called every second. */
  upkeep() {
    this.#reaches = [...this.#reaches.slice(-SETTLES_S), this.reach];
    this.settledReach = this.#reaches[0];
    const lacking = !this.#vitalsLoaded || [...this.tracks.values()].some((each) => !each.loaded);
    if (!lacking || now() < this.#loadAfter) return;
    this.#loadAfter = Infinity;
    inBackground(() => this.#load()).then(
      () => (this.#loadAfter = 0),
      () => (this.#loadAfter = now() + RETRY_S),
    );
  }

  #measure(sample) {
    const withdrawn = sample.value == null && !sample.values;
    if (!withdrawn) this.reach = Math.max(this.reach ?? -Infinity, endOf(sample));
    if (signals.get(sample.signal)?.kind !== "reading") return;
    const point = pointsOf(sample, this.patient.weight_kg).at(-1);
    const shown = this.vitals.get(sample.signal);
    if (withdrawn) {
      if (shown?.t !== point.t) return;
      this.vitals.delete(sample.signal);
      this.#vitalsLoaded = false;
    } else if (!(shown?.t > point.t)) this.vitals.set(sample.signal, point);
  }

  async #load() {
    for (const track of this.tracks.values()) {
      if (!track.loaded) await track.load(this.reach ?? this.present);
    }
    if ([...this.tracks.values()].some((track) => !track.newest)) {
      // An estimate from before the trend's span is still the newest, and is shown as stale.
      const { estimates } = await get(path`patients/${this.id}/estimates`);
      for (const each of estimates)
        this.tracks.get(slotOf(each.estimator, each.filter))?.hear(each);
    }
    if (this.#vitalsLoaded) return;
    const readings = [...signals.values()].filter((each) => each.kind === "reading");
    await this.#loadVitals(
      readings.map((each) => each.name),
      VITALS_S.dense,
    );
    const observed = [...this.tracks.values()].flatMap((track) => track.spec.inputs.observed);
    const sparse = ["map", ...observed]
      .flatMap(readingsOf)
      .filter((name) => !this.vitals.has(name));
    await this.#loadVitals(sparse, VITALS_S.sparse);
    this.#vitalsLoaded = true;
  }

  async #loadVitals(signal, span) {
    if (this.reach === null || !signal.length) return;
    const query = { signal, from: stamp(this.reach - span) };
    for await (const page of pages(path`patients/${this.id}/samples`, "samples", query)) {
      page.forEach((sample) => this.#measure(sample));
    }
  }
}
