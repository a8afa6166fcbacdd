// What the service can measure and estimate. The views are drawn from this, so plug-ins show too.

import { get } from "./api.js";

export const signals = new Map();
export const estimators = new Map();
let sharedFlags = {};

export async function loadCatalogue() {
  const [measured, estimated] = await Promise.all([get("signals"), get("estimators")]);
  signals.clear();
  estimators.clear();
  for (const signal of measured.signals) signals.set(signal.name, signal);
  for (const spec of estimated.estimators) estimators.set(spec.name, spec);
  sharedFlags = estimated.flags;
}

/** The signals that can stand for a reading. Pressure may come from a cuff. */
export const readingsOf = (name) => (name === "map" ? ["map", "nibp_map"] : [name]);

/** The rates, settings and boluses that an estimator takes. */
export function dosesOf(spec) {
  return spec.inputs.rates.flatMap((name) =>
    signals.has(`${name}_bolus`) ? [name, `${name}_bolus`] : [name],
  );
}

/** The headline values, with those that no monitor shows first. */
export function headlines(spec) {
  const all = Object.keys(spec.values);
  const marked = all.filter((name) => spec.values[name].headline);
  const names = marked.length ? marked : all.slice(0, 1);
  const shown = (name) => spec.inputs.observed.includes(name);
  return [...names.filter((name) => !shown(name)), ...names.filter(shown)];
}

export const signalLabel = (name) => signals.get(name)?.label ?? name;

/** A flag in plain words. In the flags that all share, a star stands for a signal. */
export function flagMeaning(spec, flag) {
  const exact = spec.flags[flag] ?? sharedFlags[flag];
  if (exact) return exact;
  for (const [pattern, meaning] of Object.entries(sharedFlags)) {
    const [before, after] = pattern.split("*");
    if (after === undefined || !flag.startsWith(before) || !flag.endsWith(after)) continue;
    const name = flag.slice(before.length, flag.length - after.length);
    return signals.has(name) ? `${signalLabel(name)}: ${meaning}` : meaning;
  }
  return flag.replaceAll("_", " ");
}
