// The readings and doses that one estimator's charts show, fetched and then kept up by the stream.

import { pages, path } from "../live/api.js";
import { dosesOf, readingsOf } from "../live/catalogue.js";
import { stamp } from "../live/clock.js";
import { Course, indexAt } from "../live/course.js";
import { pointsOf } from "../live/samples.js";

/** A monitor's readings are many, and further back the estimate's line stands for them. */
export const READINGS_AT_MOST_S = 4 * 3600;
const FETCHED_AT_ONCE_S = 1800;

export class Record {
  changes = 0;
  #sources = new Map();

  constructor(bed, spec, span) {
    Object.assign(this, { bed, span });
    this.observed = spec.inputs.observed.flatMap(readingsOf);
    this.occasional = spec.inputs.readings;
    this.doses = dosesOf(spec);
    for (const name of [...this.observed, ...this.occasional, ...this.doses]) {
      this.#sources.set(name, new Map());
    }
  }

  /** `wanted` says whether to go on, since a long record takes several requests. */
  async load(wanted) {
    const end = this.bed.present;
    const fetch = async (signal, from, to) => {
      if (!signal.length || !wanted()) return;
      const query = { signal, from: from && stamp(from), to: to && stamp(to) };
      for await (const page of pages(path`patients/${this.bed.id}/samples`, "samples", query)) {
        if (!wanted()) return;
        page.forEach((sample) => this.hear(sample));
      }
    };
    const readings = async () => {
      const start = end - Math.min(this.span, READINGS_AT_MOST_S);
      for (let to = end; to > start; to -= FETCHED_AT_ONCE_S) {
        await fetch(this.observed, Math.max(to - FETCHED_AT_ONCE_S, start), to < end ? to : null);
      }
    };
    // A rate that was set days ago may still be running, so doses are read from the beginning.
    await Promise.all([readings(), fetch(this.doses), fetch(this.occasional, end - this.span)]);
  }

  hear(sample) {
    const sources = this.#sources.get(sample.signal);
    if (!sources) return;
    const source = sample.source ?? "";
    if (!sources.has(source)) sources.set(source, new Course());
    const course = sources.get(source);
    const points = pointsOf(sample, this.bed.patient.weight_kg);
    // A fast block is thinned to a point a second.
    const stride = Math.ceil(sample.rate_hz ?? 1);
    points.forEach((point, index) => index % stride || course.put(point));
    if (!this.doses.includes(sample.signal)) course.forgetBefore(this.bed.present - this.span);
    this.changes++;
  }

  has(name) {
    return [...(this.#sources.get(name)?.values() ?? [])].some(({ points }) =>
      points.some(({ value }) => value !== null),
    );
  }

  /** Every source's points since a time, in order of time. */
  since(name, from) {
    return [...(this.#sources.get(name)?.values() ?? [])]
      .flatMap(({ points }) => points.slice(indexAt(points, from)))
      .filter(({ value }) => value !== null)
      .sort((a, b) => a.t - b.t);
  }

  /** What is in force from a time on. Rates from several sources add up; a setting replaces. */
  held(name, from, adds) {
    const changes = [...(this.#sources.get(name) ?? [])].flatMap(([source, { points }]) => {
      let first = indexAt(points, from);
      while (first > 0 && !points[--first].usable);
      return points.slice(first).flatMap((each) => (each.usable ? [{ ...each, source }] : []));
    });
    const inForce = new Map();
    const steps = [];
    for (const { t, value, source } of changes.sort((a, b) => a.t - b.t)) {
      inForce.set(source, value);
      const total = adds ? [...inForce.values()].reduce((sum, each) => sum + each) : value;
      if (t <= from) steps.length = 0;
      if (total !== steps.at(-1)?.value) steps.push({ t: Math.max(t, from), value: total });
    }
    return steps;
  }
}
