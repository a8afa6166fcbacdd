// The admitted patients, from the list and then from the stream.

import { get } from "./api.js";
import { Bed } from "./bed.js";
import { now } from "./clock.js";

const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export class Ward {
  beds = new Map();
  listed = false;
  #announcedAt = new Map();
  #forgotten = 0;

  constructor() {
    setInterval(() => this.beds.forEach((bed) => bed.upkeep()), 1000);
  }

  inOrder() {
    return [...this.beds.values()].sort((a, b) => byName(a.name, b.name) || byName(a.id, b.id));
  }

  async list() {
    const [askedAt, forgotten] = [now(), this.#forgotten];
    const { patients } = await get("patients");
    if (forgotten !== this.#forgotten) return;
    // What the stream has said since the question is newer than the answer.
    const overtaken = (id) => this.#announcedAt.get(id) >= askedAt;
    const listed = new Set(patients.map(({ id }) => id));
    for (const id of this.beds.keys()) if (!listed.has(id) && !overtaken(id)) this.beds.delete(id);
    for (const patient of patients) {
      const bed = overtaken(patient.id) ? this.beds.get(patient.id) : this.#place(patient);
      if (bed?.patient.admission !== patient.admission) continue;
      bed.note(patient, askedAt);
      if (!this.listed) bed.upkeep();
    }
    this.listed = true;
  }

  hear(message) {
    if (message.type === "patient") this.announce(message);
    else if (message.type === "gap") this.missedSamples();
    else this.beds.get(message.patient)?.hear(message);
  }

  announce(patient) {
    this.#announcedAt.set(patient.id, now());
    if (patient.discharged_at) this.beds.delete(patient.id);
    else this.#place(patient);
  }

  missedSamples() {
    this.beds.forEach((bed) => bed.hear({ type: "gap" }));
  }

  forget() {
    this.beds.clear();
    this.listed = false;
    this.#forgotten++;
  }

  #place(patient) {
    const bed = this.beds.get(patient.id);
    if (bed?.patient.admission === patient.admission) bed.describe(patient);
    else this.beds.set(patient.id, new Bed(patient));
    return this.beds.get(patient.id);
  }
}
