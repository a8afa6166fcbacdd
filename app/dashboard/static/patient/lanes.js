// The kinds of lane on the time chart. Each has a `label`, and from a scene makes a `picture`.
// A scene is { track, record, outlook, start, present, end, frozen }.

import { h, setText } from "../dom.js";
import * as marks from "../draw/marks.js";
import { readingsOf, signalLabel, signals } from "../live/catalogue.js";
import { indexAt } from "../live/course.js";
import { ink } from "../theme.js";
import { Figure } from "../ward/parts.js";
import { clockTime, number, unitText } from "../words/format.js";

const DASHED = [6, 4];

/** An estimated value with its band, any readings of it, and its forecasts. */
export class ValueLane {
  kind = "value";

  constructor(name, { label, unit }) {
    Object.assign(this, { name, unit, figure: new Figure(name, label) });
    this.label = this.figure.element;
  }

  /** Show the value at a time or, given null, the newest. */
  read({ track, outlook }, time) {
    let point = time === null ? track.newest : track.course.at(time);
    if (time > track.newest?.t + track.spec.step_s)
      point = outlook.held[indexAt(outlook.held, time)];
    this.figure.show(point?.values[this.name]);
  }

  picture({ track, record, outlook, start, end, frozen }) {
    const { name, unit } = this;
    const [past, held, planned] = [track.course.points, outlook.held, outlook.planned].map((each) =>
      marks.bandOf(each, name),
    );
    const readings = readingsOf(name).map((signal) => record.since(signal, start));
    const usable = readings.flat().flatMap((point) => (point.usable ? [point.value] : []));
    const values = marks.extent(
      marks.edgesOf([...past, ...held, ...planned]).concat(usable),
      name,
      unit,
    );
    const colour = frozen ? ink.muted : ink.estimate;
    const gap = Math.max(4 * track.spec.step_s, (end - start) / 15);
    return {
      values,
      bare: !past.some(Boolean) && !usable.length,
      paint(context, x, y, [top, bottom]) {
        // A rejected reading may be far off the scale, and is then marked at its edge.
        const within = (value) => Math.min(Math.max(y(value), top + 3), bottom - 3);
        for (const each of readings) marks.paintReadings(context, each, x, within, ink.measured);
        marks.paintBand(context, past, x, y, { colour, gap });
        marks.paintBand(context, held, x, y, { colour, dash: DASHED, opacity: 0.16 });
        marks.paintBand(context, planned, x, y, { colour: ink.plan, width: 2.5, opacity: 0.2 });
      },
    };
  }
}

class SignalLane {
  constructor(name) {
    this.name = name;
    this.unit = signals.get(name)?.unit ?? "";
    [this.amount, this.note] = [h("b.number"), h("span.unit")];
    this.label = h(
      "div.figure",
      { "data-signal": name },
      h("span.name", {}, signalLabel(name)),
      h("span.amount", {}, this.amount, this.note),
    );
  }
}

/** A reading that the estimator uses but does not itself report. */
export class ReadingLane extends SignalLane {
  kind = "reading";

  read({ record, start }, time) {
    const point = record.since(this.name, start).findLast(({ t }) => t <= (time ?? Infinity));
    setText(this.amount, number(point?.value));
    setText(this.note, point ? `${this.unit} at ${clockTime(point.t)}` : "");
  }

  picture({ record, start }) {
    const points = record.since(this.name, start);
    return {
      values: marks.extent(
        points.map(({ value }) => value),
        this.name,
        this.unit,
      ),
      paint: (context, x, y) => marks.paintReadings(context, points, x, y, ink.measured),
    };
  }
}

/** An infusion or a setting, with the drug's boluses and whatever is planned. */
export class DoseLane extends SignalLane {
  kind = "dose";
  #steps = [];

  read(_, time) {
    const step = this.#steps.findLast(({ t }) => t <= (time ?? Infinity));
    setText(this.amount, step ? number(step.value, 1) : "");
    setText(this.note, step ? unitText(this.unit) : "no rate recorded");
  }

  picture({ record, outlook, start, present, end }) {
    const { name } = this;
    const bolus = `${name}_bolus`;
    const pin = ({ t, value }) => ({
      t,
      label: `${number(value, 1)} ${unitText(signals.get(bolus).unit)}`,
    });
    const steps = record.held(name, start, signals.get(name)?.kind !== "setting");
    this.#steps = steps;
    const pins = record.since(bolus, start).filter(({ usable }) => usable);
    const plan = outlook.planned.length ? outlook.plan : [];
    const planned = (signal) =>
      plan.flatMap((each) =>
        each.signal === signal ? [{ ...each, t: outlook.planned[0].t }] : [],
      );
    const rates = [...steps, ...planned(name)];
    const most = rates.reduce((highest, { value }) => Math.max(highest, value), 0);
    const onward = steps.slice(-1).map(({ t, value }) => ({ t: Math.max(t, present), value }));
    return {
      values: [0, (pins.length ? 1.6 : 1.25) * most || 1],
      bare: !most,
      paint(context, x, y, [top, bottom]) {
        marks.paintSteps(context, steps, present, x, y, { colour: ink.dose });
        marks.paintSteps(context, onward, end, x, y, {
          colour: ink.dose,
          dash: DASHED,
          opacity: 0,
        });
        marks.paintSteps(context, planned(name), end, x, y, { colour: ink.plan });
        marks.paintBoluses(context, pins.map(pin), x, [top, bottom], ink.dose);
        marks.paintBoluses(context, planned(bolus).map(pin), x, [top + 16, bottom], ink.plan);
      },
    };
  }
}
