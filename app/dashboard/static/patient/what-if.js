// Type a rate or a bolus, and compare its forecast with that of carrying on.

import { h, options, refill, setText } from "../dom.js";
import { field, numberInput } from "../forms/fields.js";
import { dosesOf, signalLabel, signals } from "../live/catalogue.js";
import { isFrozen } from "../live/trust.js";
import { duration, number, summaryText, unitText } from "../words/format.js";

const HORIZONS = [300, 600, 1800, 3600].map((seconds) => [seconds, duration(seconds)]);

const unitOf = (name) => unitText(signals.get(name)?.unit);
const isRate = (name) => signals.get(name)?.kind === "rate";

export class WhatIf {
  #touched = false;

  constructor(outlook) {
    this.outlook = outlook;
    this.spec = outlook.track.spec;
    const choices = dosesOf(this.spec).map((name) => [
      name,
      `${signalLabel(name)}${isRate(name) ? " rate" : ""}, ${unitOf(name)}`,
    ]);
    const touch = () => (this.#touched = true);
    this.signal = h("select", { onchange: touch }, options(choices));
    this.value = numberInput({ required: true, min: 0, oninput: touch });
    const onchange = () => this.#ask(outlook.plan);
    this.horizon = h("select", { onchange }, options(HORIZONS, outlook.horizon));
    this.plan = h("div.plan");
    this.problem = h("p.problem", { role: "alert" });
    this.table = h("table");
    const onsubmit = (event) => {
      event.preventDefault();
      const dose = { signal: this.signal.value, value: this.value.valueAsNumber };
      this.#ask([...outlook.plan.filter(({ signal }) => signal !== dose.signal), dose]);
    };
    this.element = h(
      "section.card.what-if",
      { hidden: !choices.length },
      h("h2", {}, "What if"),
      h(
        "form",
        { onsubmit },
        field("From now", this.signal),
        field("Amount", this.value),
        field("Look ahead", this.horizon),
        h("button.primary", {}, "Forecast"),
      ),
      this.plan,
      this.problem,
      this.table,
      h("p.hint", {}, "Nothing is given or charted. A rate is the new total."),
    );
  }

  update(state, record) {
    const { plan, problem, changes } = this.outlook;
    const given = (name) => record.since(name, -Infinity).some(({ value }) => value > 0);
    const inUse = !this.#touched && dosesOf(this.spec).find(given);
    if (inUse) {
      this.signal.value = inUse;
      this.#touched = true;
    }
    refill(this.plan, plan, () => plan.map((dose) => this.#chip(dose)));
    const absent = isFrozen(state) || state.name === "waiting";
    setText(this.problem, absent ? "There is no current estimate to forecast from." : problem);
    refill(this.table, changes, () => this.#comparison());
  }

  #ask(plan) {
    this.outlook.ask(plan, Number(this.horizon.value));
  }

  #chip(dose) {
    const text = `${signalLabel(dose.signal)} ${number(dose.value, 2)} ${unitOf(dose.signal)}`;
    const onclick = () => {
      this.#ask(this.outlook.plan.filter((other) => other !== dose));
      this.value.focus();
    };
    return h("button.chip", { onclick, "aria-label": `Remove ${text}` }, `${text}  ×`);
  }

  #comparison() {
    const { held, planned, horizon } = this.outlook;
    if (!held.length) return [];
    const cell = (course, name, kind) => {
      if (!course.length) return null;
      const { value, range } = summaryText(name, course.at(-1).values[name]);
      return h(`td.${kind}`, {}, h("b", {}, value), " ", range && h("span.range", {}, range));
    };
    const rows = Object.entries(held.at(-1).values).map(([name, summary]) =>
      h(
        "tr",
        { "data-value": name },
        h(
          "th",
          { scope: "row" },
          `${this.spec.values[name].label} `,
          h("span.unit", {}, summaryText(name, summary).unit),
        ),
        cell(held, name, "held"),
        cell(planned, name, "planned"),
      ),
    );
    const titles = [`In ${duration(horizon)}`, "As now", planned.length > 0 && "What if"];
    const heads = titles.map((title) => title && h("th", { scope: "col" }, title));
    return [h("thead", {}, h("tr", {}, heads)), h("tbody", {}, rows)];
  }
}
