// Fills in the parts of the explorer that are text: its channels, its status and its tooltip.

const percent = (share) => `${Number((100 * share).toPrecision(2))}%`;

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
  if (work.isUnsaved) byId("saved").classList.add("stale"); // To hide it would move the chart.
  afterClick(() => {
    byId("trouble").hidden = work.isKept;
    for (const query of queries)
      query.item.querySelector("small").textContent = reason(work, query);
  });
  for (const each of queries) {
    each.isDone =
      rowsIn(cut(work.labels(each.series), each.start, each.end)) === each.end - each.start;
    each.item.classList.toggle("done", each.isDone);
    each.item.classList.toggle("current", each === query);
  }
}

/** As in queries.py, under today's names. */
function reason(work, { item, series }) {
  const name = (number) => work.shown(work.contents.series[series].regimes[number]);
  return item.dataset.wording.replace(/\{(\d+)\}/g, (_, number) =>
    briefly(name(number).replace(/^(?=\d+$)/, "regime "), 60),
  );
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
