// known.csv, and the command that trains on it.

// As in table.py: text that a spreadsheet would run gets an apostrophe, which the reader removes.
const FORMULA = /(^|;)(?=\s*[=+\-@])/g;

function csvCell(text) {
  const safe = /^[+-]?\d+(\.\d+)?$/.test(text) ? text : text.replace(FORMULA, "$1'");
  return /[",;|\t]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function knownTable(work) {
  const lines = ["series,regime,start,end"];
  const used = new Set();
  let [runs, hasWholeRun] = [0, false];
  for (const [index, series] of Object.entries(work.contents.series)) {
    const labels = work.labels(Number(index));
    // The reader skips a line that starts as a comment does, and drops this space again.
    const name = csvCell(series.name.replace(/^(?=# |```)/, " "));
    for (const [start, end, id] of labels) {
      lines.push([name, csvCell(work.regimes[id].name), start, end].join());
      used.add(id);
    }
    runs += labels.length > 0;
    hasWholeRun ||= rowsIn(labels) === series.rows;
  }
  return { text: `${lines.join("\n")}\n`, stretches: lines.length - 1, runs, used, hasWholeRun };
}

/** The order that the model was trained with, under today's names, if the labels keep to those. */
function orderFor(work, used) {
  const { regimes, command } = work.contents;
  const names = command?.order ?? (command?.cycle ? regimes.map(({ name }) => name) : []);
  const ids = names
    .map((name) => regimes.find((regime) => regime.name === name))
    .filter(Boolean)
    .map(({ id }) => work.merged(id))
    .filter((id, at, all) => id !== all[at - 1]);
  if (command?.cycle && ids[0] === ids.at(-1)) ids.pop();
  const fits = ids.length > 1 && [...used].every((id) => ids.includes(id));
  return fits ? ids.map((id) => work.regimes[id].name) : null;
}

/** How many regimes training should look for, if that is more than the labels name. */
function regimesFor(work, { used, hasWholeRun }) {
  const { series, trained } = work.contents;
  const all = Object.values(series);
  // A run that is labelled whole shows which of an untaught model's regimes are wanted.
  const keepsAll = trained && (!hasWholeRun || all.some(({ labels }) => labels.length));
  const found = keepsAll ? all.flatMap(({ regimes }) => regimes ?? []) : [];
  const count = Math.max(2, new Set([...used, ...found.map((id) => work.merged(id))]).size);
  return count > used.size ? count : null;
}

/** Whether the labels still use each of the model's names. It would not unlearn one that is gone. */
function keepsNames(work, used) {
  return work.contents.regimes.every(
    ({ id, name }) => used.has(id) && work.regimes[id].name === name,
  );
}

/** As in cli/shell.py. */
function quoted(word, onWindows) {
  if (!/["$`!]|\\\\/.test(word)) return `"${word}"`;
  if (onWindows) return `"${word.replace(/(\\*)"/g, '$1$1\\"')}"`;
  return `'${word.replaceAll("'", "'\\''")}'`;
}

function commandFor(work, table) {
  const { command, lacking } = work.contents;
  const order = orderFor(work, table.used);
  const regimes = order ? null : regimesFor(work, table);
  const notes = [];
  if (regimes) {
    notes.push(
      `The labels name ${counted(table.used.size, "regime")}, so regimes=${regimes} has training ` +
        `find ${regimes - table.used.size} more. Leave it out once you have labelled every regime that you want.`,
    );
  }
  if (!order && (command?.order || command?.cycle)) {
    notes.push("The labels no longer fit the order that the model had, so the command gives none.");
  }
  const lost = work.regimes.filter(
    ({ id, name }) =>
      name !== work.contents.regimes[id]?.name && id === work.merged(id) && !table.used.has(id),
  );
  if (lost.length && !order) {
    const names = lost.map(({ name }) => `“${name}”`).join(", ");
    notes.push(
      `No rows are labelled ${names}. To save such a name, confirm a segment that has it.`,
    );
  }
  if (lacking.length) {
    notes.push(
      `The file also has the labels that the model learned from in ${counted(lacking.length, "other series", "other series")}, ` +
        `such as “${lacking[0]}”. Train on those series too, under the names in the file.`,
    );
  }
  if (!command) {
    return {
      notes,
      text: `model = seamline.fit(runs, known="known.csv"${regimes ? `, regimes=${regimes}` : ""})`,
    };
  }
  const words = [command.text, "known=known.csv"];
  if (regimes) words.push(`regimes=${regimes}`);
  const keepsOrder = order || !(command.order || command.cycle);
  if (command.init_from && !regimes && keepsOrder && keepsNames(work, table.used)) {
    words.push(command.init_from);
  }
  if (order) {
    const list = order.map(
      (name) =>
        `'${name.replace(/(\\*)('|$)/g, (_, slashes, quote) => slashes + slashes + (quote && "\\'"))}'`,
    );
    words.push(quoted(`order=[${list.join()}]`, work.contents.onWindows));
    if (command.cycle) words.push("cycle=true");
  }
  return { notes, text: words.join(" ") };
}

function save(work) {
  const table = knownTable(work);
  const { text, notes } = table.stretches ? commandFor(work, table) : { text: "", notes: [] };
  let message =
    "No rows are labelled yet. Confirm a segment or a run, or correct one, and save again.";
  if (table.stretches) {
    const href = URL.createObjectURL(new Blob([table.text], { type: "text/csv" }));
    element("a", { href, download: "known.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
    work.markSaved();
    message =
      `known.csv has ${counted(table.stretches, "stretch", "stretches")} in ${counted(table.runs, "series", "series")}. ` +
      "Move it to the folder where you ran Seamline. If your browser has called it " +
      "“known (1).csv” or the like, give it the place and the name of the older one. Then train on it:";
  }
  byId("saved-text").textContent = message;
  byId("command").textContent = text;
  byId("saved-notes").replaceChildren(...notes.map((note) => element("li", {}, note)));
  byId("copy").textContent = "Copy";
  byId("saved-command").hidden = !text;
  byId("saved").hidden = false;
  byId("saved").classList.remove("stale");
}

async function copyCommand() {
  try {
    await navigator.clipboard.writeText(byId("command").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    getSelection().selectAllChildren(byId("command")); // for the user's own Ctrl C
  }
}
