// The bar above every view: the state of the link, the clock, and the ward's alerts.

import { notify, setAttribute, setText } from "./dom.js";
import { now } from "./live/clock.js";
import { patientAddress } from "./words/addresses.js";
import { clockTime, counted } from "./words/format.js";

const element = (id) => document.getElementById(id);

export class Header {
  #announced = new Set();

  constructor(ward, link) {
    Object.assign(this, { ward, link });
    element("sign-out").addEventListener("click", () =>
      link.signOut().catch((error) => notify(`Not signed out. ${error.message}`)),
    );
  }

  update() {
    const { state, heardAt, open, role } = this.link;
    const words = { live: `Live ${clockTime(now())}`, lost: "Disconnected", opening: "Connecting" };
    setAttribute(document.body, "data-link", state);
    setText(element("link"), words[state] ?? "");
    setAttribute(element("offline"), "hidden", state !== "lost");
    const since = heardAt ? ` since ${clockTime(heardAt)}` : "";
    const warning = `Disconnected${since}. Nothing on this screen is current. Reconnecting…`;
    setText(element("offline"), state === "lost" ? warning : "");
    setAttribute(element("sign-out"), "hidden", open || !role);
    this.#updateAlerts();
  }

  #updateAlerts() {
    const waiting = this.ward
      .inOrder()
      .flatMap((bed) => bed.activeAlerts.map((alert) => ({ bed, alert })))
      .filter(({ alert }) => !alert.acknowledged_at);
    const count = element("alert-count");
    setAttribute(count, "hidden", !waiting.length);
    setText(count, counted(waiting.length, "alert"));
    setAttribute(count, "href", waiting.length > 0 && patientAddress(waiting[0].bed.id));
    const title = waiting.length ? `(${waiting.length}) bedside` : "bedside";
    if (document.title !== title) document.title = title;

    const key = ({ bed, alert }) => `${alert.id} ${bed.id}`;
    const fresh = waiting.filter((each) => !this.#announced.has(key(each)));
    this.#announced = new Set(waiting.map(key));
    if (fresh.length) {
      const spoken = fresh.map(({ bed, alert }) => `${bed.name}: ${alert.message}.`);
      setText(element("spoken"), spoken.join(" "));
    } else if (!waiting.length) setText(element("spoken"), "");
  }
}
