// Connects the page's controls to an Explorer, and opens the first series.
//
// These files are joined into one script, in the order that scripts.py gives:
//   recording, work, stretches   what the model found, what the user did, and how they combine
//   panels, chart, ribbon        draw that, and regimes and controls put it into words
//   explorer                     holds the view and the selection, and takes every action
//   saving                       writes known.csv

function connectControls(explorer) {
  const { work } = explorer;
  const actions = {
    previous: () => explorer.step(-1),
    next: () => explorer.step(1),
    "zoom-in": () => explorer.zoom(1 / 2),
    "zoom-out": () => explorer.zoom(2),
    whole: () => explorer.look(0, explorer.recording.rows),
    fit: () => explorer.fit(),
    undo: () => explorer.reveal(work.undo()),
    redo: () => explorer.reveal(work.redo()),
    save: () => save(work),
    copy: copyCommand,
    saved: () => void (byId("saved").hidden = byId("saved").matches(".stale")),
    swap: () => work.swapInstead(),
    confirm: () => explorer.confirm(),
    clear: () => explorer.assign(null),
    "confirm-run": () => explorer.confirm([0, explorer.recording.rows]),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  byId("series").onchange = ({ target }) => (target.blur(), explorer.open(Number(target.value)));
  connectMenu(explorer);
  byId("start").onchange = byId("end").onchange = () => {
    const rows = ["start", "end"].map((id) =>
      clamp(Math.round(byId(id).valueAsNumber), 0, explorer.recording.rows),
    );
    if (rows[0] < rows[1]) return explorer.select(...rows);
    explorer.selection = null; // with the fields left as they are, since one may be yet to come
    showSelection(explorer, false);
    explorer.ribbon.draw();
  };
  for (const query of explorer.queries) query.item.onclick = () => explorer.openQuery(query);

  const stage = byId("stage");
  stage.onpointermove = (event) => showTooltip(explorer, event);
  stage.onpointerleave = () => showTooltip(explorer);
  stage.addEventListener("wheel", () => showTooltip(explorer), { capture: true, passive: true });
  addEventListener("beforeunload", (event) => {
    takeTypedName();
    if (work.isUnsaved) event.preventDefault();
  });
  addEventListener("resize", () => explorer.draw());
  addEventListener(
    "pointerdown",
    ({ target }) => {
      for (const menu of document.querySelectorAll(".menu")) menu.open &&= menu.contains(target);
      // A drag does not take the focus, and the keys would then go on into a field.
      if (stage.contains(target)) document.activeElement.blur();
    },
    true,
  );
}

function connectKeys(explorer) {
  const press = (id) => () => byId(id).click();
  const keys = {
    arrowleft: press("previous"),
    arrowright: press("next"),
    "shift arrowleft": () => explorer.pan(-1 / 2),
    "shift arrowright": () => explorer.pan(1 / 2),
    "+": press("zoom-in"),
    "=": press("zoom-in"),
    "-": press("zoom-out"),
    a: press("whole"),
    ",": () => explorer.nudge(-1),
    ".": () => explorer.nudge(1),
    z: press("fit"),
    c: press("confirm"),
    delete: press("clear"),
    backspace: press("clear"),
    n: () => explorer.nextQuery(),
    escape: () => explorer.select(0, 0),
    "ctrl z": press("undo"),
    "ctrl shift z": press("redo"),
    "ctrl y": press("redo"),
  };
  for (let key = 1; key <= 9; key++) keys[key] = () => explorer.assign(explorer.keyed[key]);
  // With nothing to label, 0 resets the zoom, as it does in most viewers.
  keys[0] = () => (explorer.selection ? explorer.assign(explorer.keyed[0]) : keys.a());
  addEventListener("keydown", (event) => {
    const { top, bottom } = byId("stage").getBoundingClientRect();
    const isTyping = event.target.matches("select, input:not([type=checkbox])");
    if (isTyping || event.altKey || bottom < 0 || top > innerHeight) return;
    const name = [
      (event.ctrlKey || event.metaKey) && "ctrl",
      event.shiftKey && "shift",
      event.key.toLowerCase(),
    ]
      .filter(Boolean)
      .join(" ");
    // Some keyboards need Shift for a digit or a sign.
    const action = keys[name] ?? keys[name.replace(/^shift /, "")];
    if (!action) return;
    event.preventDefault();
    showTooltip(explorer);
    action();
  });
}

/** The overview's lines, each series' heading and its segments lead into the explorer. */
function connectPage(explorer) {
  const opener = (series, row) => async () => {
    if (String(getSelection()) || !(await explorer.open(series))) return;
    if (row !== undefined) explorer.goTo(row);
    byId("explorer").scrollIntoView();
  };
  for (const part of document.querySelectorAll("tr[data-series], section[data-series]")) {
    const series = Number(part.dataset.series);
    if (!explorer.has(series)) continue;
    for (const line of part.matches("tr") ? [part] : part.querySelectorAll("[data-row]")) {
      const open = opener(series, line === part ? undefined : Number(line.dataset.row));
      line.classList.add("opens");
      line.onclick = ({ target }) => void (target.closest("a") || open());
    }
    if (byId("series").hidden)
      part.querySelector(".picture").open = false; // the chart shows the same
    else
      part.querySelector("h2")?.append(element("button", { onclick: opener(series) }, "Explore"));
  }
  addEventListener("beforeprint", () =>
    document.querySelectorAll(".picture").forEach((each) => (each.open = true)),
  );
}

/** Where this tab was before a reload, if the browser lets it be kept. */
function keptPlace(explorer) {
  const { key } = explorer.work;
  const ifAllowed = (use) => {
    try {
      return use(sessionStorage);
    } catch {
      return null;
    }
  };
  addEventListener("pagehide", () => {
    const { series, view, chosen } = explorer;
    if (view)
      ifAllowed((storage) =>
        storage.setItem(key, JSON.stringify({ series, view, chosen: [...chosen] })),
      );
  });
  return ifAllowed((storage) => JSON.parse(storage.getItem(key)));
}

async function start() {
  const explorer = new Explorer(await unpacked("contents"));
  const place = keptPlace(explorer);
  const setLive = (isLive) => {
    document.body.classList.toggle("live", isLive);
    byId("explorer").classList.toggle("still", !isLive);
  };
  setLive(true);
  try {
    if (place) explorer.chosen = new Map(place.chosen);
    await explorer.open(place?.series ?? Number(byId("series").value));
    if (place) explorer.look(...place.view);
    await explorer.chart.show();
  } catch (error) {
    setLive(false); // The pictures stand in.
    throw error;
  }
  connectControls(explorer);
  connectKeys(explorer);
  connectPage(explorer);
  byId("explorer").classList.add("ready");
}

start();
