// The token goes to the service once, and comes back as a cookie that scripts cannot read.

import { h } from "../dom.js";
import { field, form } from "./fields.js";

export class SignIn {
  constructor(link) {
    this.token = h("input", { type: "password", required: true, autocomplete: "current-password" });
    const submit = () =>
      link.signIn(this.token.value.trim()).catch((error) => {
        throw [401, 422].includes(error.status) ? new Error("That token is not valid.") : error;
      });
    const hint = h(
      "p.hint",
      {},
      "Whoever runs this service can make one with ",
      h("code", {}, "bedside token create --role clinician"),
    );
    const body = [field("Access token", this.token), hint];
    this.element = h(
      "section.card.sign-in",
      {},
      h("h1", {}, "Sign in"),
      form(submit, body, h("button.primary", {}, "Sign in")),
    );
  }

  focus() {
    this.token.focus();
  }
}
