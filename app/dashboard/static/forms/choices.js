// Choosing a patient's estimators, each with its filter, population and options.

import { h, options } from "../dom.js";
import { estimators } from "../live/catalogue.js";
import { inWords } from "../words/format.js";
import { field, numberInput } from "./fields.js";

const same = (names) => names.map((name) => [name, name]);

/** A row for each estimator that is running, two filters of one included, and for each other. */
export function choiceRows(chosen, uploaded) {
  return [...estimators.values()].flatMap((spec) => {
    const running = chosen.filter(({ name }) => name === spec.name);
    const theirs = uploaded.filter(({ estimator }) => estimator === spec.name);
    const populations = [...spec.populations, ...theirs.map(({ name }) => name)];
    return (running.length ? running : [null]).map((choice) => row(spec, choice, populations));
  });
}

function row(spec, choice, populations) {
  const population = choice?.population ?? "adult";
  const known = [...new Set([...populations, ...(choice ? [population] : [])])];
  const box = h("input", { type: "checkbox", checked: choice !== null });
  const filter = h("select", {}, options(same(spec.filters), choice?.filter));
  const prior = h("select", {}, options(same(known), population));
  const settings = Object.entries(spec.options).map(([name, option]) =>
    setting(name, option, choice?.options[name]),
  );
  const element = h(
    "div.choice",
    {},
    h("label.inline", {}, box, h("b", {}, inWords(spec.name))),
    h("p.hint", {}, spec.summary),
    h(
      "details",
      {},
      h("summary", {}, "Filter and options"),
      h(
        "div.fields",
        {},
        field("Filter", filter),
        field("Population", prior),
        settings.map((s) => s.element),
      ),
    ),
  );
  const read = () => ({
    name: spec.name,
    filter: filter.value,
    population: prior.value,
    options: Object.fromEntries(settings.flatMap((each) => each.read())),
  });
  return { spec, box, element, read };
}

function setting(name, option, given) {
  const kind = typeof option.default;
  const value = String(given ?? option.default);
  const choices = kind === "boolean" ? ["true", "false"] : option.choices;
  const control = choices
    ? h("select", {}, options(same(choices), value))
    : kind === "number"
      ? numberInput({ value, min: option.low, max: option.high })
      : h("input", { value });
  control.title = option.help;
  const parse = { number: Number, boolean: (text) => text === "true", string: String }[kind];
  const isDefault = () => control.value === "" || parse(control.value) === option.default;
  const read = () => (given === undefined && isDefault() ? [] : [[name, parse(control.value)]]);
  return { element: field(inWords(name), control), read };
}
