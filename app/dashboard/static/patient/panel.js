// Everything about one estimator of one patient.

import { h, refill, setText } from "../dom.js";
import { flagMeaning } from "../live/catalogue.js";
import { trackState } from "../live/trust.js";
import { showState } from "../ward/parts.js";
import { Belief } from "./belief.js";
import { Outlook } from "./outlook.js";
import { Timeline } from "./timeline.js";
import { WhatIf } from "./what-if.js";

export class Panel {
  constructor(bed, track, link) {
    Object.assign(this, { bed, track, link });
    this.outlook = new Outlook(track);
    this.timeline = new Timeline(bed, track, this.outlook);
    this.whatIf = new WhatIf(this.outlook);
    this.belief = new Belief(track);
    this.state = h("span.state");
    this.meaning = h("span.meaning");
    this.flags = h("div.flags");
    const { spec, filter } = track;
    const list = (title, items) =>
      items.length > 0 &&
      h(
        "div",
        {},
        h("h2", {}, title),
        h(
          "ul",
          {},
          items.map((each) => h("li", {}, each)),
        ),
      );
    this.element = h(
      "div.panel",
      {},
      h(
        "div.subject",
        {},
        h("h2", {}, spec.summary.replace(/\.$/, "")),
        h("p", {}, this.state, this.meaning, h("code", {}, `${spec.name}:${filter}`)),
      ),
      h(
        "div.charts",
        {},
        this.timeline.element,
        h(
          "section.card.limits",
          {},
          list("It assumes", spec.assumes),
          list("It cannot see", spec.cannot_see),
        ),
      ),
      h("div.side", {}, this.flags, this.whatIf.element, this.belief.element),
    );
  }

  update() {
    const { spec, newest } = this.track;
    const state = trackState(this.bed, this.track, this.link);
    showState(this.state, state);
    setText(this.meaning, state.meaning);
    const flags = newest?.flags ?? [];
    refill(this.flags, flags, () =>
      flags.map((flag) => h("p.caution", {}, flagMeaning(spec, flag))),
    );
    this.outlook.update(state);
    this.timeline.update(state);
    this.whatIf.update(state, this.timeline.record);
    this.belief.update(state);
  }
}
