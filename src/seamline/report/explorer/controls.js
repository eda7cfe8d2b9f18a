// Fills in the parts of the explorer that are text: its lists, its status and its tooltip.

const MOST_LISTED_REGIMES = 300;
const percent = (share) => `${Number((100 * share).toPrecision(2))}%`;

/** This series' regimes, and any that have labels or were named. */
function listedRegimes({ work, series }) {
  const { contents } = work;
  const given = Object.values(contents.series).flatMap(({ labels }) =>
    labels.map(([, , id]) => id),
  );
  const touched = work.steps.flatMap(({ names, stretches }) => [
    ...Object.keys(names ?? {}).map(Number),
    ...(stretches ?? []).map(([, , id]) => id).filter((id) => id !== null),
  ]);
  const ids = [
    ...contents.series[series].regimes.slice(0, MOST_LISTED_REGIMES),
    ...given,
    ...touched,
  ];
  return [...new Set(ids.map((id) => work.merged(id)))].sort((one, other) => one - other);
}

function showRegimes(explorer) {
  const { work, listed } = explorer;
  const list = byId("regimes");
  // Fields are kept where they can be, so that the one that Tab or a click is going to stays there.
  const items = new Map([...list.children].map((item) => [Number(item.dataset.regime), item]));
  items.forEach((item, id) => listed.includes(id) || item.remove());
  listed.forEach((id, at) => {
    const item =
      items.get(id) ?? list.insertBefore(regimeItem(explorer, id), list.children[at] ?? null);
    item.firstChild.style.background = work.colour(id);
    item.lastChild.value = work.shown(id);
  });
  byId("assign").replaceChildren(
    element("option", { value: "" }, "Give them a regime…"),
    ...listed.map((id) => element("option", { value: id }, briefly(work.shown(id), 60))),
    element("option", { value: "new" }, "A new regime"),
  );
}

function regimeItem(explorer, id) {
  const { work } = explorer;
  const input = element("input", {
    type: "text",
    spellcheck: false,
    ariaLabel: `Name of regime ${id}`,
  });
  input.onfocus = () => input.select();
  input.onkeydown = ({ key, isComposing }) => {
    if (key === "Escape") input.value = work.shown(id);
    if (["Enter", "Escape"].includes(key) && !isComposing) input.blur();
  };
  input.onchange = () => {
    const name = asName(input.value);
    if (!name)
      byId("status").textContent =
        "A name cannot be blank or “nan”, which mean that a row has none.";
    else if (name !== work.shown(id)) return work.rename(id, name);
    input.value = work.shown(id);
  };
  const item = element("li", {}, element("i", { className: "swatch" }), input);
  item.dataset.regime = id;
  return item;
}

function showChannels(explorer) {
  const { recording } = explorer;
  const choose = (signals, isShown) => {
    for (const { name } of signals) explorer.chosen.set(name, isShown);
    explorer.draw();
  };
  const shown = explorer.signals();
  const boxes = recording.signals.map((signal) => {
    const box = element("input", { type: "checkbox", checked: shown.includes(signal) });
    box.onchange = () => choose([signal], box.checked);
    return element("label", {}, box, signal.name);
  });
  const buttons = ["All", "None"].map((text) =>
    element(
      "button",
      { onclick: () => (choose(recording.signals, text === "All"), showChannels(explorer)) },
      text,
    ),
  );
  const carried = recording.signals.filter(({ role }) => role === "channel").length;
  const note = `The page has the ${carried} of ${commas(recording.channels)} channels that change most.`;
  byId("channels").replaceChildren(
    element("span", { className: "group" }, ...buttons),
    ...boxes,
    ...(carried < recording.channels ? [element("small", {}, note)] : []),
  );
}

function showSelection({ selection, segments, labels, recording, work }, fillsFields = true) {
  if (fillsFields) [byId("start").value, byId("end").value] = selection ?? ["", ""];
  for (const id of ["assign", "confirm", "fit"]) byId(id).disabled = !selection;
  byId("clear").disabled = !selection || !cut(labels, ...selection).length;
  let text =
    "Scroll to zoom, and drag to pan. In the coloured ribbon, click a segment or drag across rows " +
    "to select them, and drag a handle to move a boundary.";
  if (selection) {
    const [start, end] = selection;
    const at = stretchAt(segments, start);
    const inside = cut(segments, start, end);
    const what =
      inside.length > 1
        ? `in ${counted(inside.length, "segment")}`
        : `of “${work.shown(inside[0][2])}”`;
    text = `${counted(end - start, "row")} ${what}, ${commas(rowsIn(cut(labels, start, end)))} labelled.`;
    if (at && segments[at][0] === start) {
      const time =
        recording.time && !recording.isSummarised(start, start + 1)
          ? ` (${recording.moment(start)})`
          : "";
      text += ` Change ${commas(at)} of ${commas(segments.length - 1)}, at row ${commas(start)}${time}`;
      const found = recording.change(start);
      text += found
        ? `, 90% interval ${commas(found.low)} to ${commas(found.high)}.`
        : ", from labels.";
      if (found?.account) text += ` What changed: ${found.account}`;
    }
  }
  byId("status").textContent = text;
}

function showWork({ work, queries, query }) {
  byId("undo").disabled = !work.steps.length;
  byId("redo").disabled = !work.undone.length;
  byId("save").classList.toggle("unsaved", work.isUnsaved);
  if (work.isUnsaved) byId("saved").hidden = true;
  byId("trouble").hidden = work.isKept;
  byId("trouble").textContent =
    "This browser cannot keep your work over a reload. Save the labels before you leave.";
  for (const each of queries) {
    each.isDone =
      rowsIn(cut(work.labels(each.series), each.start, each.end)) === each.end - each.start;
    each.item.classList.toggle("done", each.isDone);
    each.item.classList.toggle("current", each === query);
  }
}

/** What is under the pointer, or nothing if there is no event. */
function showTooltip(explorer, event) {
  const { recording, segments, labels, work, ribbon, view } = explorer;
  const [tooltip, crosshair] = [byId("tooltip"), byId("crosshair")];
  const position = event ? ribbon.position(event) : NaN;
  tooltip.hidden = crosshair.hidden = !(
    position >= Math.max(0, view[0]) && position < Math.min(view[1], recording.rows)
  );
  if (tooltip.hidden) return;
  const row = Math.floor(position);
  const bin = recording.bin(row);
  const [first, end] = recording.edges.slice(bin, bin + 2);
  const lines = [
    end - first > 1 ? ["rows", `${commas(first)} to ${commas(end - 1)}`] : ["row", commas(row)],
  ];
  if (recording.time) lines.push([recording.time.axis || "time", recording.moment(row)]);
  lines.push([
    cut(labels, row, row + 1).length ? "labelled" : "regime",
    work.shown(segments[stretchAt(segments, row)][2]),
  ]);
  for (const signal of explorer.signals())
    lines.push([signal.name, recording.reading(signal, bin)]);
  const likely = new Map();
  for (const [id, percents] of recording.regimeProbs) {
    if (percents[bin])
      likely.set(work.merged(id), (likely.get(work.merged(id)) ?? 0) + percents[bin]);
  }
  for (const [id, share] of [...likely].sort((one, other) => other[1] - one[1]).slice(0, 3)) {
    lines.push([`P(${work.shown(id)})`, `${Math.min(100, share)}%`]);
  }
  lines.push(["P(change)", percent(Math.min(1, recording.changeProbs[bin] / 1e4))]);
  tooltip.replaceChildren(
    ...lines.flatMap(([name, value]) => [
      element("span", {}, briefly(name, 40)),
      element("b", {}, briefly(value, 60)),
    ]),
  );

  const stage = byId("stage").getBoundingClientRect();
  const x = event.clientX - stage.left;
  const left = x + 16 + tooltip.offsetWidth > stage.width ? x - 16 - tooltip.offsetWidth : x + 16;
  const top = Math.max(
    MARGIN.top,
    Math.min(event.clientY, innerHeight - tooltip.offsetHeight - 8) - stage.top,
  );
  tooltip.style.cssText = `left:${left}px;top:${top}px`;
  crosshair.style.left = `${x}px`;
}
