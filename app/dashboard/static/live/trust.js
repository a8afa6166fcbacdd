// How far what is on the screen can be taken as the present.

import { duration } from "../words/format.js";
import { now } from "./clock.js";
import { slotOf } from "./track.js";

const OVERDUE_S = 20; // As the service judges `stale`.
const SILENT_S = 30;
const WORST_FIRST = ["disconnected", "stale", "waiting", "coasting", "learning", "tracking", "live"];

export const MEANINGS = {
  tracking: "Following the readings.",
  learning: "The readings have said little so far, so this is mostly what is typical of patients.",
  coasting: "No valid reading is arriving. This is prediction alone, and its range is widening.",
  waiting: "An input that is needed has not arrived, so there is no estimate.",
  stale: "No new estimate has come. The numbers shown are old.",
  disconnected: "This screen has lost the service. The numbers shown are old.",
};

const state = (name, word, detail = "") => ({ name, word, detail });
const DISCONNECTED = state("disconnected", "Disconnected");

export const isFrozen = ({ name }) => name === "stale" || name === "disconnected";

export function trackState(bed, track, link) {
  if (!link.live) return DISCONNECTED;
  const { newest, spec, filter } = track;
  if (bed.failed.includes(slotOf(spec.name, filter))) return state("stale", "Failed");
  if (!newest) return state("waiting", "Waiting");
  // A recording is stale when it has stopped arriving, or when the estimates lag behind it.
  const age =
    bed.patient.clock === "wall"
      ? now() - newest.t
      : Math.max(now() - (bed.receivedAt ?? now()), (bed.settledReach ?? newest.t) - newest.t);
  if (age > spec.step_s + OVERDUE_S) return state("stale", "Stale", duration(age));
  const { status, since_reading_s } = newest;
  const word = status[0].toUpperCase() + status.slice(1);
  return state(status, word, status === "coasting" ? duration(since_reading_s ?? 0) : "");
}

/** The least trustworthy of the bed's estimators, and silence however slow their steps are. */
export function bedState(bed, link) {
  if (!link.live) return DISCONNECTED;
  const states = [...bed.tracks.values()].map((track) => trackState(bed, track, link));
  const silent = now() - bed.receivedAt;
  if (bed.receivedAt === null) states.push(state("waiting", "Waiting"));
  else if (silent > SILENT_S) states.push(state("stale", "Stale", duration(silent)));
  else states.push(state("live", "Receiving"));
  return states.sort((a, b) => WORST_FIRST.indexOf(a.name) - WORST_FIRST.indexOf(b.name))[0];
}

/** How old a reading is, if it is too old to pass for the present. Otherwise 0. */
export function readingAge(bed, point) {
  const paused = bed.patient.clock === "wall" ? 0 : now() - (bed.receivedAt ?? now());
  const age = bed.present - point.t + paused;
  return age > SILENT_S ? age : 0;
}
