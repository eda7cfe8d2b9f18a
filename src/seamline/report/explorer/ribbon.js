// The segments: a ribbon to select and drag them by, their shading behind the chart, and the overview.

const [RIBBON, LABELLED] = [28, 8]; // heights
const NEAREST_GRIPS = 8; // pixels

class Ribbon {
  constructor(explorer) {
    this.explorer = explorer;
    this.node = byId("ribbon");
    this.node.style.cssText = `left:${MARGIN.left}px;right:${MARGIN.right}px;height:${MARGIN.top}px`;
    this.node.addEventListener("pointerdown", (event) => event.button || this.#grab(event));
    const overview = byId("overview");
    overview.onpointerdown = overview.onpointermove = (event) => {
      if (event.buttons !== 1) return;
      overview.setPointerCapture(event.pointerId);
      explorer.centre(
        ((event.offsetX - MARGIN.left) / explorer.chart.width) * explorer.recording.rows,
      );
    };
  }

  /** Where a pointer is, in rows from the series' start, with a fraction. */
  position(event) {
    const [start, end] = this.explorer.view;
    const pixels = event.clientX - this.node.getBoundingClientRect().left;
    return start + (pixels / this.explorer.chart.width) * (end - start);
  }

  /** A grip moves its boundary. Elsewhere, a click selects a segment and a drag selects rows. */
  #grab(down) {
    const { explorer, node } = this;
    const { segments, recording } = explorer;
    const grip = Number(down.target.dataset.row);
    const origin = this.position(down);
    const within = (row) => clamp(row, 0, recording.rows - 1);
    let stretches = null;
    let isDrag = false;
    node.setPointerCapture(down.pointerId);
    node.onpointermove = (event) => {
      isDrag ||= Math.abs(event.clientX - down.clientX) > 2;
      if (!isDrag) return;
      const position = this.position(event);
      if (grip) {
        stretches = moved(segments, stretchAt(segments, grip), Math.round(position));
        this.draw(overlaid(segments, stretches));
      } else {
        const rows = [origin, position].map((each) => within(Math.floor(each)));
        explorer.select(Math.min(...rows), Math.max(...rows) + 1);
      }
    };
    node.onpointerup = node.onpointercancel = (event) => {
      node.onpointermove = node.onpointerup = node.onpointercancel = null;
      if (event.type === "pointercancel") this.draw();
      else if (stretches?.length) explorer.moveBoundary(stretches);
      else if (grip || !isDrag) explorer.selectSegment(grip || within(Math.floor(origin)));
    };
  }

  draw(segments = this.explorer.segments) {
    const { chart, view, selection, labels, recording, work } = this.explorer;
    const [start, end] = view;
    const pixel = (row) => ((row - start) / (end - start)) * chart.width;
    const visible = cut(segments, start, end);
    const context = brush(byId("shading"));
    const bottom = byId("shading").clientHeight - MARGIN.bottom;
    context.font = "11px system-ui, sans-serif";
    context.fillStyle = MUTED;
    context.textAlign = "right";
    context.fillText("regime", MARGIN.left - 8, 18);
    context.fillText("labelled", MARGIN.left - 8, RIBBON + LABELLED + 3);
    context.translate(MARGIN.left, 0);
    context.rect(0, 0, chart.width, bottom);
    context.clip();
    const fill = filler(context, pixel);

    const shaded = chart.panels.filter(({ role }) => role === "channel");
    for (const [from, to, id] of byPixel(visible, view, chart.width)) {
      fill(from, to, 0, RIBBON, work.colour(id));
      for (const { top, height } of shaded) fill(from, to, top, height, `${work.colour(id)}2b`);
    }
    fill(start, end, RIBBON + 3, LABELLED, "#e9ecf0");
    for (const [from, to] of cut(labels, start, end))
      fill(from, to, RIBBON + 3, LABELLED, INK, 1.5);

    const changes = cut(recording.segments, start, end);
    if (changes.length < chart.width / 3) {
      const { top } = chart.panels.at(-1);
      for (const { low, high } of changes.map(([row]) => recording.change(row)).filter(Boolean)) {
        fill(low - 0.5, high + 0.5, top + 2, 3, INK, 2);
      }
    }
    if (selection) {
      const [from, to] = selection;
      const above = chart.panels.at(-1).top - CAPTION; // or the outline would hide a sure change
      fill(start, from, MARGIN.top, above - MARGIN.top, "#ffffff80");
      fill(to, end, MARGIN.top, above - MARGIN.top, "#ffffff80");
      context.strokeStyle = ACCENT;
      context.lineWidth = 1.5;
      context.strokeRect(pixel(from), 1, pixel(to) - pixel(from), above);
    }

    const children = [];
    visible.forEach(([from, to, id], at) => {
      const [left, width] = [pixel(from), pixel(to) - pixel(from)];
      if (width > 20) {
        children.push(element("bdi", { style: `left:${left}px;width:${width}px` }, work.shown(id)));
      }
      if (at && pixel(to) - pixel(visible[at - 1][0]) > 2 * NEAREST_GRIPS) {
        children.push(element("i", { className: "grip", style: `left:${left}px` }));
        children.at(-1).dataset.row = from;
      }
    });
    this.node.replaceChildren(...children);
    this.#drawOverview(segments);
  }

  #drawOverview(segments) {
    const { chart, view, labels, recording, work } = this.explorer;
    const context = brush(byId("overview"));
    context.translate(MARGIN.left, 0);
    const scale = chart.width / recording.rows;
    const fill = filler(context, (row) => row * scale);
    for (const [from, to, id] of byPixel(segments, [0, recording.rows], chart.width)) {
      fill(from, to, 3, 12, work.colour(id));
    }
    for (const [from, to] of labels) fill(from, to, 16, 3, INK, 1.5);
    fill(0, view[0], 0, 22, "#ffffffa0");
    fill(view[1], recording.rows, 0, 22, "#ffffffa0");
    context.strokeStyle = INK;
    context.strokeRect(view[0] * scale, 0.5, (view[1] - view[0]) * scale, 21);
  }
}

/** Paints the rows `from` to `to`, at least `least` pixels wide. `pixel` says where a row is. */
function filler(context, pixel) {
  return (from, to, top, height, style, least = 0) => {
    context.fillStyle = style;
    context.fillRect(pixel(from), top, Math.max(least, pixel(to) - pixel(from)), height);
  };
}

/** The segments, or where there are more than pixels, the one in the middle of each pixel. */
function byPixel(segments, [start, end], pixels) {
  if (segments.length <= pixels) return segments;
  const rows = (end - start) / pixels;
  return Array.from({ length: pixels }, (_, at) => {
    const from = start + at * rows;
    return [
      from,
      from + rows,
      (segments[stretchAt(segments, from + rows / 2)] ?? segments.at(-1))[2],
    ];
  });
}
