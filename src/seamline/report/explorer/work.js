// What the user has done, as a list of steps from which all names and labels follow.
// A step has `names`, by regime id; or `series` and `stretches`; or both.

class Work {
  constructor(contents, onChange) {
    this.contents = contents;
    this.onChange = onChange;
    this.key = `seamline:${contents.key}`;
    this.isKept = true;
    Object.assign(this, { steps: [], undone: [], saved: "[]" });
    this.#load();
    addEventListener("storage", (event) => {
      if (event.key !== this.key) return; // otherwise the same page, in another tab
      this.#load();
      onChange();
    });
    addEventListener("beforeunload", (event) => {
      if (this.isUnsaved) event.preventDefault();
    });
  }

  get isUnsaved() {
    return JSON.stringify(this.steps) !== this.saved;
  }

  do(step) {
    this.steps.push(step);
    this.undone = [];
    this.#changed();
  }

  /** Returns the step, as `redo` does. */
  undo() {
    return this.#move(this.steps, this.undone);
  }

  redo() {
    return this.#move(this.undone, this.steps);
  }

  markSaved() {
    this.saved = JSON.stringify(this.steps);
    this.#changed();
  }

  /** Regimes with one name are one regime, under the lowest of their ids. */
  merged(id) {
    return this.ids.get(this.regimes[id].name);
  }

  colour(id) {
    const { colours } = this.contents;
    return colours[this.regimes[this.merged(id)].colour % colours.length];
  }

  shown(id) {
    return this.regimes[id].shown;
  }

  rename(id, name) {
    const same = this.regimes.filter((regime) => regime.name === this.regimes[id].name);
    this.do({ names: Object.fromEntries(same.map((regime) => [regime.id, name])) });
  }

  /** What the model was given, under what the user has set or confirmed. */
  labels(series) {
    const steps = this.steps.filter((step) => step.series === series);
    const given = this.contents.series[series].labels;
    return this.#merging(steps.reduce((labels, step) => overlaid(labels, step.stretches), given));
  }

  /** The model's segments under those labels. */
  segments(found, labels) {
    return this.#merging(overlaid(found, labels));
  }

  #merging(stretches) {
    return overlaid(
      [],
      stretches.map(([start, end, id]) => [start, end, this.merged(id)]),
    );
  }

  #move(from, to) {
    if (!from.length) return null;
    to.push(from.pop());
    this.#changed();
    return to.at(-1);
  }

  #name() {
    this.regimes = [...this.contents.regimes];
    for (const [key, name] of this.steps.flatMap((step) => Object.entries(step.names ?? {}))) {
      const id = Number(key);
      this.regimes[id] = { id, colour: id, ...this.regimes[id], name, shown: name };
    }
    this.ids = new Map(this.regimes.map(({ name, id }) => [name, id]).reverse());
  }

  #load() {
    try {
      Object.assign(this, JSON.parse(localStorage.getItem(this.key)));
    } catch {
      this.isKept = false;
    }
    this.#name();
  }

  #changed() {
    this.#name();
    try {
      const { steps, undone, saved } = this;
      localStorage.setItem(this.key, JSON.stringify({ steps, undone, saved }));
      this.isKept = true;
    } catch {
      this.isKept = false; // storage is forbidden, or full
    }
    this.onChange();
  }
}

/** A name as Seamline's reader will take it; empty if that would take it for none. */
function asName(typed) {
  const name = typed
    .toWellFormed()
    .normalize("NFC")
    .replace(/[\s\x00-\x1f\x7f-\x9f\u200b]/g, " ")
    .trim();
  return ["nan", "NaN"].includes(name) ? "" : name;
}
