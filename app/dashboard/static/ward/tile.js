// One bed on the ward: what is measured, then what is estimated, each with its range and trend.

import { h, setAttribute, setText } from "../dom.js";
import { flagMeaning, headlines } from "../live/catalogue.js";
import { bedState, isFrozen, trackState } from "../live/trust.js";
import { patientAddress } from "../words/addresses.js";
import { inWords } from "../words/format.js";
import { Figure, showAlerts, showState, showVitals } from "./parts.js";
import { Trend } from "./trend.js";

/** The rows of estimates that a tile has room for. Each estimator gets one whatever happens. */
const ROWS = { roomy: 4, compact: 2 };

export class Tile {
  #rows = [];
  #layout = "";

  constructor(bed, link) {
    Object.assign(this, { bed, link });
    this.name = h("a", { href: patientAddress(bed.id) });
    this.state = h("span.state");
    this.alerts = h("div.alerts");
    this.vitals = h("div.vitals");
    this.estimates = h("div.estimates");
    this.cautions = h("p.cautions");
    this.element = h(
      "article.tile",
      { "data-patient": bed.id },
      h("header", {}, h("h2", {}, this.name), this.state, h("span.id", {}, bed.id)),
      this.alerts,
      this.vitals,
      this.estimates,
      this.cautions,
    );
  }

  update(density) {
    const { bed, link, element } = this;
    const state = bedState(bed, link);
    setText(this.name, bed.name);
    setAttribute(this.name, "title", bed.name);
    showState(this.state, state);
    setAttribute(element, "data-state", state.name);
    setAttribute(
      element,
      "data-alerted",
      bed.activeAlerts.some((each) => !each.acknowledged_at),
    );
    showAlerts(this.alerts, bed, link);
    showVitals(this.vitals, bed);
    this.#arrange(density);
    for (const row of this.#rows) this.#updateRow(row);

    const flags = [...bed.tracks.values()].flatMap(({ spec, newest }) =>
      (newest?.flags ?? []).map((flag) => [inWords(flag), flagMeaning(spec, flag)]),
    );
    setText(this.cautions, [...new Map(flags).keys()].join(" · "));
    setAttribute(this.cautions, "title", [...new Map(flags).values()].join("\n"));
  }

  #arrange(density) {
    const tracks = [...this.bed.tracks.values()];
    const each = Math.max(Math.floor(ROWS[density] / tracks.length), 1);
    const wanted = tracks.flatMap((track) =>
      headlines(track.spec)
        .filter((name) => track.newest?.values[name] || !track.spec.inputs.observed.includes(name))
        .slice(0, each)
        .map((name) => ({ track, name })),
    );
    const layout = [this.bed.edition, ...wanted.map(({ name }) => name)].join();
    if (layout === this.#layout) return;
    this.#layout = layout;
    this.#rows = wanted.map(({ track, name }) => {
      const twice = tracks.some((other) => other !== track && other.spec === track.spec);
      const { label } = track.spec.values[name];
      const figure = new Figure(name, twice ? `${track.filter}: ${label}` : label);
      const trend = new Trend();
      const element = h("div.estimate", {}, figure.element, trend.element);
      return { track, name, figure, trend, element };
    });
    this.estimates.replaceChildren(...this.#rows.map((row) => row.element));
  }

  #updateRow({ track, name, figure, trend, element }) {
    const state = trackState(this.bed, track, this.link);
    setAttribute(element, "data-state", state.name);
    figure.show(track.newest?.values[name]);
    trend.show(track, name, this.bed.present, isFrozen(state));
  }
}
