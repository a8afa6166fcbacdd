// Samples come in the unit that they were sent in, and one axis needs one unit.
// This follows device_adapters/units.py, and a test holds the two together.

import { signals } from "./catalogue.js";

const MICROGRAMS = { g: 1e6, mg: 1e3, ug: 1, mcg: 1, ng: 1e-3 };
const MILLILITRES = { l: 1e3, dl: 100, ml: 1, cc: 1 };
const SECONDS = { h: 3600, hr: 3600, hour: 3600, min: 60, s: 1, sec: 1 };
// The service has refused any unit that does not fit, so the rest are other names for the same.
const PLAIN = {
  mmHg: { kpa: 7.500616, cmh2o: 0.735559 },
  "%": { fraction: 100, 1: 100, "l/l": 100 },
  "g/dL": { "g/l": 0.1, "mmol/l": 1.611 },
  "/min": {},
  "": {},
};

/** What brings a value to the catalogue's unit. NaN if that cannot be worked out. */
export function factor(name, unit, weightKg) {
  const wanted = signals.get(name)?.unit;
  const spelled = (unit ?? "").toLowerCase().replace(/\s/g, "").replace(/[µμ]/g, "u");
  if (wanted === undefined || !spelled || unit === wanted) return 1;
  if (wanted in PLAIN) return PLAIN[wanted][spelled] ?? 1;

  const [quantity, concentration] = spelled.split("@");
  const [amount, ...per] = quantity.split("/");
  const [wantedAmount, wantedPer] = wanted.toLowerCase().split("/");
  const sizes = wantedAmount in MICROGRAMS ? MICROGRAMS : MILLILITRES;
  const [, strength, mass] = concentration?.match(/^(.*\d)([a-z]+)\/ml$/) ?? [];
  const size = concentration ? MILLILITRES[amount] * strength * MICROGRAMS[mass] : sizes[amount];
  const time = wantedPer ? SECONDS[wantedPer] / SECONDS[per.find((each) => each !== "kg")] : 1;
  return (size / sizes[wantedAmount]) * time * (per.includes("kg") ? (weightKg ?? NaN) : 1);
}
