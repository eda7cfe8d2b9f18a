// The Bokeh plot, which holds every panel over one axis of rows, and pans and zooms along it.
// Row r is drawn at r, so the view from `start` to `end` spans start − ½ to end − ½.
// Up and down, the plot counts pixels from its top.

const MARGIN = { left: 64, right: 10, top: 46, bottom: 38 };
const CAPTION = 18;
const FEWEST_ROWS = 8; // in view

class Chart {
  /** `onView(start, end)` hears of the user's panning and zooming. */
  constructor(onView) {
    const { Plot, Range1d, LinearAxis, FixedTicker, PanTool, WheelZoomTool, ColumnDataSource } =
      Bokeh;
    const pan = new PanTool({ dimensions: "width" });
    const zoom = new WheelZoomTool({ dimensions: "width", maintain_focus: false, speed: 1 / 300 });
    this.plot = new Plot({
      x_range: new Range1d({ min_interval: FEWEST_ROWS }),
      y_range: new Range1d(),
      toolbar: new Bokeh.Toolbar({ tools: [pan, zoom], active_drag: pan, active_scroll: zoom }),
      toolbar_location: null,
      ...Object.fromEntries(
        Object.entries(MARGIN).map(([side, size]) => [`min_border_${side}`, size]),
      ),
      // The ribbon's canvas shows through.
      background_fill_color: null,
      border_fill_color: null,
      outline_line_color: null,
      lod_threshold: null,
    });
    this.axis = new LinearAxis({
      ticker: new FixedTicker(),
      axis_line_color: RULE,
      major_tick_line_color: RULE,
      major_tick_in: 0,
      major_tick_out: 3,
      major_label_text_color: MUTED,
      major_label_text_font: "system-ui, sans-serif",
    });
    this.plot.add_layout(this.axis, "below");
    const [x, y, colour, width] = ["x", "y", "colour", "width"].map((field) => ({ field }));
    const glyphs = {
      areas: new Bokeh.Patches({ xs: x, ys: y, fill_color: colour, line_color: null }),
      lines: new Bokeh.MultiLine({
        xs: x,
        ys: y,
        line_color: colour,
        line_width: width,
        line_join: "bevel",
      }),
      dots: new Bokeh.Scatter({ x, y, fill_color: colour, line_color: null, size: 3.5 }),
    };
    this.sources = {};
    for (const [kind, glyph] of Object.entries(glyphs)) {
      this.sources[kind] = new ColumnDataSource({ data: { x: [], y: [], colour: [], width: [] } });
      this.plot.add_glyph(glyph, this.sources[kind]);
    }
    const range = this.plot.x_range;
    range.change.connect(() => this.isDrawing || onView(range.start + 0.5, range.end + 0.5));
  }

  /** Once something has been drawn. */
  show() {
    return Bokeh.Plotting.show(this.plot, byId("chart"));
  }

  draw(recording, signals, [start, end], work) {
    this.width = Math.max(50, byId("stage").clientWidth - MARGIN.left - MARGIN.right);
    this.panels = panelsOf(recording, signals, [start, end], this.width, work);
    const marks = { areas: [], lines: [], dots: [] };
    const texts = [];
    let bottom = 0;
    for (const panel of this.panels) {
      const { height, caption, range, ticks } = panel;
      bottom += CAPTION + height;
      panel.top = MARGIN.top + bottom - height;
      const floor = bottom;
      const pixel = (value) => floor - (height * (value - range[0])) / (range[1] - range[0]);
      for (const kind of ["areas", "lines"]) {
        for (const mark of panel[kind] ?? [])
          marks[kind].push({ width: 1, ...mark, y: mark.y.map(pixel) });
      }
      for (const dot of panel.dots ?? []) marks.dots.push({ width: 1, ...dot, y: pixel(dot.y) });
      texts.push(
        element(
          "bdi",
          {
            className: panel.role === "channel" ? "caption channel" : "caption",
            style: `top:${panel.top - CAPTION}px`,
          },
          caption,
        ),
      );
      for (const [value, text] of ticks) {
        texts.push(
          element("span", { className: "tick", style: `top:${MARGIN.top + pixel(value)}px` }, text),
        );
      }
    }
    byId("texts").replaceChildren(...texts);
    byId("stage").style.height = `${MARGIN.top + bottom + MARGIN.bottom}px`;

    this.isDrawing = true;
    this.plot.setv({ frame_width: this.width, frame_height: bottom });
    this.plot.y_range.setv({ start: bottom, end: 0 });
    this.plot.x_range.setv({
      start: start - 0.5,
      end: end - 0.5,
      bounds: [-0.5, recording.rows - 0.5],
    });
    const labels = rowLabels(recording, start, end, this.width);
    this.axis.ticker.ticks = [...labels.keys()];
    this.axis.major_label_overrides = labels;
    for (const [kind, source] of Object.entries(this.sources)) {
      source.data = Object.fromEntries(
        Object.keys(source.data).map((key) => [key, marks[kind].map((mark) => mark[key])]),
      );
    }
    this.isDrawing = false;
  }
}

/** At round rows, each with its time if there is one. */
function rowLabels(recording, start, end, pixels) {
  // No finer than the day, the minute or the second, where that tells the labels apart.
  const seconds = recording.seconds(start, end - 1);
  const letters = [
    [10, 20 * 86_400],
    [16, 20 * 60],
    [19, 20],
  ].find(([, least]) => seconds > least)?.[0];
  const moment = (row) => recording.moment(row).slice(0, letters);
  const apart = Math.max(90, 24 + 6.5 * moment(start).length);
  const rows = roundNumbers(start, end - 1, Math.max(1, ((end - start) * apart) / pixels));
  if (!recording.time) return new Map(rows.map((row) => [row, commas(row)]));
  // Only the first row of a bin has a time.
  const timed = rows.map((row) => recording.edges[recording.bin(row)]);
  return new Map(timed.map((row) => [row, `${commas(row)}\n${moment(row)}`]));
}
