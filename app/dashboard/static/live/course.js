// Things in order of time, where a later arrival replaces what stood at the same time.

/** The index of the first point at or after a time. */
export function indexAt(points, time) {
  let [low, high] = [0, points.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (points[middle].t < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class Course {
  points = [];
  /** Rises at each change, so that a chart knows when to redraw. */
  changes = 0;

  /** A fetched page can cross with the stream, so the higher `revision` wins in either order. */
  put(point) {
    const at = indexAt(this.points, point.t);
    const same = this.points[at]?.t === point.t;
    if (same && this.points[at].revision > point.revision) return;
    this.points.splice(at, same ? 1 : 0, point);
    this.changes++;
  }

  /** The point in force at a time. */
  at(time) {
    return this.points[indexAt(this.points, time + 1e-4) - 1];
  }

  /** Keeps the last point before the time too: a line starts from it, and a rate holds. */
  forgetBefore(time) {
    this.points.splice(0, indexAt(this.points, time) - 1);
  }
}
