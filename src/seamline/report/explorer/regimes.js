// The regimes that can be named and given: their list, their keys, and the menu.

const MOST_LISTED_REGIMES = 300;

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
    ...[...given, ...touched].filter((id) => !work.isOfOneSeries(id)),
  ];
  return [...new Set(ids.map((id) => work.merged(id)))].sort((one, other) => one - other);
}

/** The regime of each digit key: the one so named, or else so numbered, or else any other. */
function keyedRegimes({ work, series, listed }) {
  const own = work.contents.series[series].regimes.map((id) => work.merged(id));
  const keyed = Array(10).fill(undefined);
  for (const fits of [
    (id, digit) => work.shown(id) === String(digit),
    (id, digit) => own[digit] === id,
    () => true,
  ]) {
    keyed.forEach((_, digit) => {
      keyed[digit] ??= listed.find((id) => !keyed.includes(id) && fits(id, digit));
    });
  }
  return keyed;
}

function showRegimes(explorer) {
  const { work, listed, keyed } = explorer;
  const list = byId("regimes");
  // Fields are kept where they can be, so that the one that Tab or a click is going to stays there.
  const items = new Map([...list.children].map((item) => [Number(item.dataset.regime), item]));
  items.forEach((item, id) => listed.includes(id) || item.remove());
  listed.forEach((id, at) => {
    const item =
      items.get(id) ?? list.insertBefore(regimeItem(explorer, id), list.children[at] ?? null);
    const [swatch, input, key] = item.children;
    swatch.style.background = work.colour(id);
    input.value = work.shown(id);
    key.textContent = keyed.includes(id) ? keyed.indexOf(id) : "";
  });
  byId("assign").replaceChildren(
    element("option", { value: "" }, "Give them a regime…"),
    ...listed.map((id) => element("option", { value: id }, briefly(work.shown(id), 60))),
    element("option", { value: "new" }, "A new regime"),
  );
  const { merge } = work.steps.at(-1) ?? {};
  afterClick(() => {
    byId("merged").hidden = !merge;
    byId("merged-text").textContent = merge?.text ?? "";
  });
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
    if (!name || work.contents.noNames.includes(name)) {
      const what = name ? `“${name}”` : "blank";
      byId("status").textContent = `A name cannot be ${what}, which means that a row has none.`;
    } else if (name !== work.shown(id)) {
      const namesake = explorer.listed.find((other) => work.shown(other) === name);
      return work.rename(id, namesake === undefined ? name : work.regimes[namesake].name);
    }
    input.value = work.shown(id);
  };
  const key = element("kbd", { title: "This key gives it to the selection" });
  const item = element("li", {}, element("i", { className: "swatch" }), input, key);
  item.dataset.regime = id;
  return item;
}

/** For a page that is being left, whose fields get no `change`. */
const takeTypedName = () => document.querySelector("#regimes input:focus")?.onchange();

/** Keys only move through the closed menu, where a browser would choose at each of them. */
function connectMenu(explorer) {
  const menu = byId("assign");
  const choose = () => {
    const { value } = menu;
    menu.blur();
    if (value === "new") explorer.assignNew();
    else if (value) explorer.assign(Number(value));
  };
  menu.onchange = choose;
  menu.onblur = menu.onpointerdown = () => void (menu.value = "");
  menu.onkeydown = (event) => {
    const { key, altKey, ctrlKey, metaKey } = event;
    const { options, selectedIndex: at } = menu;
    if (key === "Escape") return menu.blur();
    if (key === " " || altKey) return void (menu.value = ""); // These open it.
    if (key === "Enter" && menu.value) return (event.preventDefault(), choose());
    const [first, last] = [0, options.length - 1];
    const moves = { ArrowDown: at + 1, ArrowRight: at + 1, ArrowUp: at - 1, ArrowLeft: at - 1 };
    let to = { ...moves, Home: first, PageUp: first, End: last, PageDown: last }[key];
    if (key.length === 1 && !ctrlKey && !metaKey) {
      const later = [...options, ...options].slice(at + 1);
      to = later.find(({ text }) => text[0].toLowerCase() === key.toLowerCase())?.index ?? at;
    }
    if (to === undefined) return;
    event.preventDefault();
    menu.selectedIndex = clamp(to, first, last);
  };
}
