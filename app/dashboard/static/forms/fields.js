// Labelled inputs, and a form that shows the service's refusal in place.

import { h } from "../dom.js";

let made = 0;

export function field(label, control) {
  control.id = `field-${++made}`;
  return h("div.field", {}, h("label", { for: control.id }, label), control);
}

export const numberInput = (attributes) =>
  h("input", { type: "number", step: "any", inputmode: "decimal", ...attributes });

/** While `submit` runs it cannot be run again. If it throws, what was typed stays. */
export function form(submit, body, buttons) {
  const problem = h("p.problem", { role: "alert" });
  let busy = false;
  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    busy = true;
    problem.textContent = "";
    try {
      await submit();
    } catch (error) {
      problem.textContent = error.message;
    } finally {
      busy = false;
    }
  }
  return h(
    "form.form",
    { onsubmit, autocomplete: "off" },
    body,
    problem,
    h("div.buttons", {}, buttons),
  );
}
