// The server's time, in Unix seconds. A wall screen's own clock may be minutes out.

const REMEMBERED = 4;
let offsets = [];

export function now() {
  // Delay only ever makes the server seem earlier, so the largest recent offset is the truest.
  return Date.now() / 1000 + (offsets.length ? Math.max(...offsets) : 0);
}

export function setClock(serverTime) {
  if (!Number.isFinite(serverTime)) return;
  offsets = [...offsets.slice(1 - REMEMBERED), serverTime - Date.now() / 1000];
}

export const seconds = (time) => Date.parse(time) / 1000;
export const stamp = (time) => new Date(time * 1000).toISOString();
