// A canvas that is sharp at any size and pixel density, drawn in CSS pixels.

import { h } from "../dom.js";
import { ink } from "../theme.js";

export class Canvas {
  width = 0;
  height = 0;
  #drawn = null;
  #last = null;

  constructor(className, label) {
    const described = label ? { role: "img", "aria-label": label } : { "aria-hidden": "true" };
    this.element = h(`canvas.${className}`, described);
    new ResizeObserver(([{ contentRect }]) => {
      [this.width, this.height] = [contentRect.width, contentRect.height];
      if (this.#last) this.draw(...this.#last);
    }).observe(this.element);
  }

  /** Calls `paint(context, width, height)`, unless the key, size and theme are as last time. */
  draw(key, paint) {
    this.#last = [key, paint];
    const { element, width, height } = this;
    const state = [key, width, height, devicePixelRatio, ink.theme].join();
    if (state === this.#drawn || !width || !height) return;
    this.#drawn = state;
    const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
    if (element.width !== pixels[0] || element.height !== pixels[1]) {
      [element.width, element.height] = pixels;
    }
    const context = element.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, width, height);
    context.save();
    context.font = `12px ${ink.font}`;
    paint(context, width, height);
    context.restore();
  }
}

/** The straight-line map from one interval to another. */
export function scale([from, to], [start, end]) {
  return (value) => start + ((value - from) / (to - from)) * (end - start);
}
