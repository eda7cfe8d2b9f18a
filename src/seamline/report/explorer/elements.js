// Small helpers for the page. Users' text only ever goes in as text nodes.

const byId = (id) => document.getElementById(id);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const briefly = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const commas = (count) => count.toLocaleString("en");
const counted = (count, one, many = `${one}s`) => `${commas(count)} ${count === 1 ? one : many}`;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A blank context for a canvas, in CSS pixels. */
function brush(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

/** The first index below `length` for which `isPast` holds, or `length`. */
function bisect(length, isPast) {
  let low = 0;
  for (let high = length; low < high;) {
    const middle = (low + high) >>> 1;
    if (isPast(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** For what moves the page. A press ends the typing of a name, and must still become a click. */
const afterClick = (() => {
  let waiting = null;
  const release = () =>
    setTimeout(() => {
      const changes = waiting ?? [];
      waiting = null;
      changes.forEach((change) => change());
    });
  addEventListener("pointerdown", () => (waiting ??= []), true);
  for (const kind of ["pointerup", "pointercancel", "keydown"])
    addEventListener(kind, release, true);
  return (change) => (waiting ? waiting.push(change) : change());
})();
