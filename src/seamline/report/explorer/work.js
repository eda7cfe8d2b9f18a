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

  /** Whether it is one that a series numbered by itself, and that nobody has named. */
  isOfOneSeries(id) {
    return this.regimes[id].name !== this.regimes[id].shown;
  }

  colour(id) {
    const { colours } = this.contents;
    return colours[this.regimes[this.merged(id)].colour % colours.length];
  }

  shown(id) {
    return this.regimes[id].shown;
  }

  /** A step that merges two regimes keeps the names that would have swapped them. */
  rename(id, name) {
    const renamed = (from, to) =>
      Object.fromEntries(this.regimes.filter((it) => it.name === from).map((it) => [it.id, to]));
    const [old, other] = [this.regimes[id].name, this.ids.get(name)];
    const step = { names: renamed(old, name) };
    if (other !== undefined) {
      const text = `“${this.shown(id)}” and “${this.shown(other)}” are now one regime.`;
      step.merge = { text, swapped: { ...step.names, ...renamed(name, old) } };
    }
    this.do(step);
  }

  swapInstead() {
    if (this.steps.at(-1)?.merge) this.do({ names: this.steps.pop().merge.swapped });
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
    const found = this.contents.regimes;
    const numbered = new Map(found.filter((it) => it.name !== it.shown).map((it) => [it.name, it]));
    // Where each series numbers its own regimes, a name gets a colour that no number has.
    const spare = found.reduce((most, { colour }) => Math.max(most, colour + 1), 0);
    const colours = new Map();
    this.regimes = [...found];
    for (const [key, name] of this.steps.flatMap((step) => Object.entries(step.names ?? {}))) {
      const id = Number(key);
      if (numbered.size && !colours.has(name)) colours.set(name, spare + colours.size);
      const colour = colours.get(name) ?? found[id]?.colour ?? id;
      this.regimes[id] = { name, shown: name, colour, ...numbered.get(name), id };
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

/** A name as Seamline's reader will take it. */
function asName(typed) {
  return typed
    .toWellFormed()
    .normalize("NFC")
    .replace(/[\s\x00-\x1f\x7f-\x9f\u200b]/g, " ")
    .trim();
}
