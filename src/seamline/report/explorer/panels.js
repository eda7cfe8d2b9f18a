// What each panel of the chart shows of the rows in view: lines, areas and dots in its own units.

const [INK, MUTED, RULE, ACCENT] = ["#1d2733", "#5f6b7a", "#d5dae1", "#2458b3"];

const LOWEST_PANEL = 44;

/** The pixels that the window has left, after the controls and the other panels. */
const roomForSignals = () => Math.max(240, innerHeight - 560);

function panelsOf(recording, signals, [start, end], pixels, work) {
  const rowsAPixel = (end - start) / pixels;
  const bins = recording.groups(Math.max(0, start - 1), end, rowsAPixel / 1.5);
  const edges = bins.map((bin) => recording.edges[bin]);
  /** `each(from, to, at)` for the bins of each group. */
  const byGroup = (each) => bins.slice(1).map((to, at) => each(bins[at], to, at));
  const groups = { edges, byGroup, rowsAPixel };
  const count = signals.filter(({ role }) => role !== "fit").length;
  const height = Math.round(clamp(roomForSignals() / count - CAPTION, LOWEST_PANEL, 200));
  return [
    ...signals.map((signal) => signalPanel(signal, groups, signal.role === "fit" ? 36 : height)),
    ...(recording.regimeProbs.length ? [regimePanel(recording, groups, work)] : []),
    changePanel(recording, groups),
  ];
}

/** Those from `least` to `most` that are multiples of a round step, of at least `apart`. */
function roundNumbers(least, most, apart) {
  const power = 10 ** Math.floor(Math.log10(apart));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= apart);
  const first = Math.ceil(least / step);
  return Array.from(
    { length: Math.floor(most / step) - first + 1 },
    (_, at) => (first + at) * step,
  );
}

function signalPanel(signal, { edges, byGroup, rowsAPixel }, height) {
  const { role, categories, low: lows, high: highs } = signal;
  const colour = role === "channel" ? INK : MUTED;
  const line = { x: [], y: [], colour, width: rowsAPixel < 1 ? 1.2 : 0.7 };
  const band = { x: [], y: [], colour: `${colour}50` };
  const add = (mark, x, y) => (mark.x.push(x), mark.y.push(y));
  let [least, most] = [Infinity, -Infinity];
  byGroup((from, to, at) => {
    let [low, high, lowAt, highAt] = [Infinity, -Infinity, 0, 0];
    for (let bin = from; bin < to; bin++) {
      if (lows[bin] < low) ((low = lows[bin]), (lowAt = bin));
      if (highs[bin] > high) ((high = highs[bin]), (highAt = bin));
    }
    [least, most] = [Math.min(least, low), Math.max(most, high)];
    const [left, right] = [edges[at] - 0.5, edges[at + 1] - 0.5];
    // A line would invent a shape for a bin that is several pixels wide.
    const isBand = low < high && right - left > Math.max(1, 2 * rowsAPixel);
    if (low > high || isBand) add(line, NaN, NaN);
    if (isBand) {
      band.x.push(left, left, right, right, NaN);
      band.y.push(low, high, high, low, NaN);
    } else if (low === high && (categories || right - left > 1)) {
      for (const x of [left, right]) add(line, x, low); // nothing lies between two categories
    } else if (low <= high) {
      for (const y of new Set(lowAt <= highAt ? [low, high] : [high, low]))
        add(line, (left + right) / 2, y);
    }
  });
  // Rows get a dot where they can be told apart, and wherever no line would show them.
  const isGap = (at) => Number.isNaN(line.y[at] ?? NaN);
  const dots = line.y.flatMap((y, at) =>
    !isGap(at) && !categories && (rowsAPixel < 1 / 8 || (isGap(at - 1) && isGap(at + 1)))
      ? [{ x: line.x[at], y, colour }]
      : [],
  );
  const caption = signal.name + ({ input: " (input)", fit: " (higher is better)" }[role] ?? "");
  const scale = categories ? categoryScale(categories, height) : numberScale(least, most, height);
  return {
    role,
    caption,
    height,
    ...scale,
    lines: [line],
    areas: band.x.length ? [band] : [],
    dots,
  };
}

function numberScale(least, most, height) {
  if (least > most) return { range: [0, 1], ticks: [] };
  const pad = 0.07 * (most - least) || Math.abs(most) * 1e-3 || 1;
  const range = [least - pad, most + pad];
  const ticks = roundNumbers(...range, ((range[1] - range[0]) * Math.max(12, height / 6)) / height);
  return { range, ticks: ticks.map((value) => [value, digits(value)]) };
}

function categoryScale(categories, height) {
  const every = Math.ceil(categories.length / (height / 13));
  return {
    range: [-0.6, categories.length - 0.4],
    ticks: [...categories.entries()].filter(([code]) => code % every === 0),
  };
}

/** The corners of steps that are level across each group. */
function steps(edges, values) {
  return {
    x: values.flatMap((_, at) => [edges[at] - 0.5, edges[at + 1] - 0.5]),
    y: values.flatMap((value) => [value, value]),
  };
}

function between(lower, upper, colour) {
  return {
    x: [...upper.x, ...lower.x.toReversed()],
    y: [...upper.y, ...lower.y.toReversed()],
    colour,
  };
}

function regimePanel({ regimeProbs, edges: rows }, { edges, byGroup }, work) {
  const shares = regimeProbs.map(([, percents]) =>
    byGroup((from, to) => {
      let sum = 0;
      for (let bin = from; bin < to; bin++) sum += percents[bin] * (rows[bin + 1] - rows[bin]);
      return sum;
    }),
  );
  const whole = byGroup((from, to, at) => shares.reduce((sum, share) => sum + share[at], 0) || 1);
  const total = whole.map(() => 0);
  const areas = shares.map((share, regime) => {
    const lower = steps(edges, total);
    share.forEach((value, at) => (total[at] += value / whole[at]));
    return between(lower, steps(edges, total), `${work.colour(regimeProbs[regime][0])}b0`);
  });
  const ticks = [0, 1].map((value) => [value, value]);
  return {
    role: "regimes",
    caption: "probability of each regime",
    height: 44,
    range: [0, 1],
    ticks,
    areas,
  };
}

function changePanel({ changeProbs }, { edges, byGroup }) {
  const probs = byGroup((from, to) => {
    let sum = 0;
    for (let bin = from; bin < to; bin++) sum += changeProbs[bin];
    return Math.min(1, sum / 1e4);
  });
  const widest = Math.max(...byGroup((from, to, at) => edges[at + 1] - edges[at]));
  const top = [0.05, 0.1, 0.2, 0.5].find((round) => Math.max(...probs) <= round) ?? 1;
  const line = steps(edges, probs);
  return {
    role: "changes",
    caption: `probability of a change${widest > 1 ? ` within ${commas(widest)} rows` : ""}, under the 90% intervals`,
    height: 56,
    range: [0, 1.25 * top],
    ticks: [0, top].map((value) => [value, value]),
    lines: [{ ...line, colour: ACCENT }],
    areas: [
      between(
        steps(
          edges,
          probs.map(() => 0),
        ),
        line,
        `${ACCENT}59`,
      ),
    ],
  };
}
