// One patient: who they are, what is measured now, and one estimator at a time in full.

import { fill, h, setAttribute } from "../dom.js";
import { amend, discharge } from "../forms/admission.js";
import { chart } from "../forms/charting.js";
import { bedState, trackState } from "../live/trust.js";
import { showAlerts, showState, showVitals } from "../ward/parts.js";
import { WARD } from "../words/addresses.js";
import { inWords } from "../words/format.js";
import { showAlertLog } from "./alert-log.js";
import { Panel } from "./panel.js";
import { Wave } from "./wave.js";

export class PatientView {
  #panel = null;

  constructor(bed, link) {
    Object.assign(this, { bed, link });
    this.title = h("h1", { tabindex: -1 }, bed.name);
    this.state = h("span.state");
    this.alerts = h("div.alerts");
    this.vitals = h("div.vitals");
    this.wave = new Wave(bed, link);
    this.body = h("div", {}, h("p.empty", {}, "No estimator has been chosen for this patient."));
    this.tabs = [...bed.tracks.values()].map((track, _, all) => {
      const twice = all.some((other) => other !== track && other.spec === track.spec);
      const title = inWords(track.spec.name) + (twice ? `, ${track.filter} ` : " ");
      const state = h("span.state");
      return {
        track,
        state,
        button: h("button", { onclick: () => this.#open(track) }, title, state),
      };
    });
    const action = (label, run) => h("button", { onclick: () => run(bed, link.ward) }, label);
    this.element = h(
      "section.patient",
      {},
      h(
        "div.toolbar",
        {},
        h("a.button", { href: WARD }, "← Ward"),
        this.title,
        this.state,
        h(
          "p.details",
          {},
          details(bed.patient).map((each) => h("bdi", {}, each)),
        ),
        h(
          "div.actions",
          {},
          link.mayWrite && [
            action("Chart a dose or result", chart),
            action("Details and estimators", amend),
            action("Discharge", discharge),
          ],
          action("Alert log", showAlertLog),
        ),
      ),
      this.alerts,
      h("section.card.monitor", { "aria-label": "Measured" }, this.vitals, this.wave.element),
      this.tabs.length > 1 &&
        h(
          "nav.tabs",
          { "aria-label": "Estimators" },
          this.tabs.map(({ button }) => button),
        ),
      this.body,
    );
    if (this.tabs.length) this.#open(this.tabs[0].track);
    bed.onMessage = (message) => {
      message.samples?.forEach((sample) => this.wave.hear(sample));
      this.#panel?.timeline.hear(message);
    };
  }

  focus() {
    this.title.focus();
  }

  update() {
    const { bed, link } = this;
    showState(this.state, bedState(bed, link));
    showAlerts(this.alerts, bed, link);
    showVitals(this.vitals, bed);
    for (const { track, state } of this.tabs) showState(state, trackState(bed, track, link));
    this.#panel?.update();
  }

  close() {
    this.bed.onMessage = null;
    this.wave.close();
    this.#panel?.timeline.close();
  }

  #open(track) {
    this.#panel?.timeline.close();
    this.#panel = new Panel(this.bed, track, this.link);
    fill(this.body, this.#panel.element);
    for (const tab of this.tabs) setAttribute(tab.button, "aria-pressed", `${tab.track === track}`);
  }
}

function details({ id, age, sex, height_cm, weight_kg, clock }) {
  return [
    id,
    age !== null && `${age} years`,
    sex,
    height_cm && `${height_cm} cm`,
    weight_kg && `${weight_kg} kg`,
    clock === "recording" && "a recording, on its own clock",
  ].filter(Boolean);
}
