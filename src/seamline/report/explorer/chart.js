// The signals and the probabilities, which Plotly draws over one axis of rows.
// Row r is drawn at r, so the view from `start` to `end` spans start − ½ to end − ½.

const [INK, MUTED, RULE, ACCENT] = ["#1d2733", "#5f6b7a", "#d5dae1", "#2458b3"];
const MARGIN = { l: 64, r: 10, t: 46, b: 38 };
const CAPTION = 18;

/** Plotly reads tags in any text. */
const plain = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const briefly = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

class Chart {
  /** `onView(start, end, isSettled)` hears of the user's panning and zooming. */
  constructor(onView) {
    this.node = byId("chart");
    this.onView = onView;
    /** Each panel's role, and its top and height in pixels. */
    this.panels = [];
  }

  get width() {
    return Math.max(50, this.node.clientWidth - MARGIN.l - MARGIN.r);
  }

  draw(recording, signals, [start, end], work) {
    // A view's worth on either side is ready for a drag to reveal.
    const span = end - start;
    const bins = recording.groups(Math.max(0, start - span), end + span, span / this.width / 1.5);
    const edges = bins.map((bin) => recording.edges[bin]);
    const x = edges.slice(1).map((edge, at) => (edges[at] + edge - 1) / 2);
    const groups = { bins, edges, x, inView: (at) => edges[at + 1] > start && edges[at] < end };
    const rowsAPixel = span / this.width;
    // The signals share what the window has left after the controls and the other panels.
    const count = signals.filter(({ role }) => role !== "fit").length;
    const height = Math.round(clamp((innerHeight - 560) / count - CAPTION, 44, 200));
    const panels = signals.map((signal) => signalPanel(signal, groups, signal.role === "fit" ? 36 : height, rowsAPixel));
    if (recording.regimeProbs.length) panels.push(regimePanel(recording, groups, work));
    panels.push(changePanel(recording, groups));

    const inner = panels.reduce((sum, panel) => sum + CAPTION + panel.height, 0);
    const look = { showgrid: false, zeroline: false, ticks: "outside", ticklen: 3, tickcolor: RULE };
    const layout = {
      width: this.node.clientWidth,
      height: MARGIN.t + inner + MARGIN.b,
      margin: { ...MARGIN, autoexpand: false },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: { family: "system-ui, sans-serif", size: 11, color: MUTED },
      showlegend: false,
      hovermode: false,
      dragmode: "pan",
      annotations: [],
      xaxis: {
        ...look,
        ...ticks(recording, start, end, this.width),
        range: [start - 0.5, end - 0.5],
        anchor: "free",
        position: 0,
        showline: true,
        linecolor: RULE,
      },
    };
    let top = 0;
    const traces = panels.flatMap((panel, at) => {
      top += CAPTION;
      panel.top = MARGIN.t + top;
      const domain = [top + panel.height, top].map((pixels) => 1 - pixels / inner);
      top += panel.height;
      const suffix = at ? at + 1 : "";
      layout[`yaxis${suffix}`] = { ...look, domain, anchor: "x", fixedrange: true, nticks: panel.height < 50 ? 3 : 4, ...panel.axis };
      layout.annotations.push({
        text: plain(briefly(panel.caption, 90)),
        font: { size: 12, color: panel.role === "channel" ? INK : MUTED },
        ...{ xref: "paper", x: 0, xanchor: "left", yref: "paper", y: domain[1], yanchor: "bottom" },
        ...{ showarrow: false, borderpad: 0 },
      });
      return panel.traces.map((trace) => ({ mode: "lines", ...trace, yaxis: `y${suffix}` }));
    });
    this.panels = panels;
    const isNew = !this.node.on;
    const config = { scrollZoom: true, doubleClick: false, displayModeBar: false, showTips: false, showAxisDragHandles: false };
    Plotly.react(this.node, traces, layout, config);
    if (!isNew) return;
    for (const [name, isSettled] of [["plotly_relayouting", false], ["plotly_relayout", true]]) {
      this.node.on(name, (change) => {
        const range = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
        if (range.every(Number.isFinite)) this.onView(range[0] + 0.5, range[1] + 0.5, isSettled);
      });
    }
  }
}

/** At round rows, each with its time if there is one. */
function ticks(recording, start, end, pixels) {
  const apart = Math.max(90, 30 + 7 * recording.moment(start).length);
  const rough = Math.max(1, ((end - start) * apart) / pixels);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const rows = [];
  const last = Math.min(recording.rows, 2 * end - start);
  for (let row = Math.ceil(Math.max(0, 2 * start - end) / step) * step; row < last; row += step) {
    rows.push(recording.time ? recording.edges[recording.bin(row)] : row); // only there is it known
  }
  const text = (row) => commas(row) + (recording.time ? `<br>${recording.moment(row)}` : "");
  return { tickvals: rows, ticktext: rows.map(text), tickangle: 0 };
}

function signalPanel(signal, { bins, edges, x: middles, inView }, height, rowsAPixel) {
  const [line, band, dots] = [0, 1, 2].map(() => ({ x: [], y: [] }));
  const add = (trace, x, y) => (trace.x.push(x), trace.y.push(y));
  let [least, most] = [Infinity, -Infinity];
  let wasBand = false;
  middles.forEach((x, at) => {
    let [low, high, lowAt, highAt] = [Infinity, -Infinity, 0, 0];
    for (let bin = bins[at]; bin < bins[at + 1]; bin++) {
      if (signal.low[bin] < low) [low, lowAt] = [signal.low[bin], bin];
      if (signal.high[bin] > high) [high, highAt] = [signal.high[bin], bin];
    }
    if (low > high) return add(line, x, null);
    if (inView(at)) [least, most] = [Math.min(least, low), Math.max(most, high)];
    // A line would invent a shape for a bin that is several pixels wide.
    const isBand = edges[at + 1] - edges[at] > Math.max(1, 1.5 * rowsAPixel);
    if (isBand) {
      const [from, to] = [edges[at] - 0.5, edges[at + 1] - 0.5];
      band.x.push(from, from, to, to, from, null);
      band.y.push(low, high, high, low, low, null);
      if (!wasBand) add(line, x, null);
    } else {
      for (const y of low === high ? [low] : lowAt <= highAt ? [low, high] : [high, low]) add(line, x, y);
    }
    wasBand = isBand;
  });
  // Single rows get a dot where they can be told apart, and wherever no line would show them.
  line.y.forEach((y, at) => {
    const isAlone = (line.y[at - 1] ?? null) === null && (line.y[at + 1] ?? null) === null;
    if (y !== null && (isAlone || rowsAPixel < 1 / 8)) add(dots, line.x[at], y);
  });

  const color = signal.role === "channel" ? INK : MUTED;
  if (least > most) [least, most] = [0, 1];
  const pad = 0.07 * (most - least) || Math.abs(most) * 1e-3 || 1;
  const shape = signal.categories ? "hvh" : "linear"; // nothing lies between two categories
  const traces = [
    { ...band, fill: "toself", fillcolor: "#1d273340", line: { color: "#1d273320", width: 0.5 } },
    { ...line, line: { color, width: rowsAPixel < 1 ? 1.2 : 0.7, shape, simplify: false } },
    { ...dots, mode: "markers", marker: { color, size: 3.5 } },
  ];
  let axis = { range: [least - pad, most + pad] };
  if (signal.categories) {
    const every = Math.ceil(signal.categories.length / (height / 13));
    const tickvals = [...signal.categories.keys()].filter((code) => code % every === 0);
    const ticktext = tickvals.map((code) => plain(briefly(signal.categories[code], 9)));
    axis = { range: [-0.6, signal.categories.length - 0.4], tickvals, ticktext };
  }
  const caption = signal.name + ({ input: " (input)", fit: " (higher is better)" }[signal.role] ?? "");
  return { role: signal.role, caption, height, axis, traces: traces.filter(({ x }) => x.length) };
}

/** Steps that are level across each group. */
function steps(edges, values) {
  return { x: edges.map((edge) => edge - 0.5), y: [...values, values.at(-1)] };
}

function regimePanel(recording, { bins, edges, x }, work) {
  const shares = recording.regimeProbs.map(([, percents]) =>
    x.map((_, at) => {
      let sum = 0;
      for (let bin = bins[at]; bin < bins[at + 1]; bin++) {
        sum += percents[bin] * (recording.edges[bin + 1] - recording.edges[bin]);
      }
      return sum;
    }),
  );
  const whole = x.map((_, at) => shares.reduce((sum, share) => sum + share[at], 0) || 1);
  const total = x.map(() => 0);
  const traces = shares.map((share, regime) => ({
    ...steps(edges, share.map((value, at) => (total[at] += value / whole[at]))),
    fill: regime ? "tonexty" : "tozeroy",
    fillcolor: `${work.colour(recording.regimeProbs[regime][0])}b0`,
    line: { width: 0, shape: "hv" },
  }));
  const axis = { range: [0, 1], tickvals: [0, 1] };
  return { role: "regimes", caption: "probability of each regime", height: 44, axis, traces };
}

function changePanel(recording, { bins, edges, x, inView }) {
  let [most, widest] = [0, 1];
  const probs = x.map((_, at) => {
    let sum = 0;
    for (let bin = bins[at]; bin < bins[at + 1]; bin++) sum += recording.changeProbs[bin] / 1e4;
    if (inView(at)) [most, widest] = [Math.max(most, sum), Math.max(widest, edges[at + 1] - edges[at])];
    return Math.min(1, sum);
  });
  const top = [0.05, 0.1, 0.2, 0.5].find((round) => most <= round) ?? 1;
  return {
    role: "changes",
    caption: `probability of a change${widest > 1 ? ` within ${commas(widest)} rows` : ""}, under the 90% intervals`,
    height: 56,
    axis: { range: [0, 1.25 * top], tickvals: [0, top] },
    traces: [{ ...steps(edges, probs), fill: "tozeroy", fillcolor: `${ACCENT}59`, line: { color: ACCENT, width: 1, shape: "hv" } }],
  };
}
