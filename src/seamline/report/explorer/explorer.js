// Which series, rows and channels are in view, what is selected, and all that can be done to them.

class Explorer {
  constructor(contents) {
    this.work = new Work(contents, () => this.recording && this.#update());
    this.chart = new Chart((start, end) => this.look(start, end));
    this.ribbon = new Ribbon(this);
    /** Whether each channel shows, by name, so that the choice holds for every series. */
    this.chosen = new Map();
    this.queries = [...document.querySelectorAll("#queries li")].map((item) => {
      const [series, start, end] = ["series", "start", "end"].map((key) =>
        Number(item.dataset[key]),
      );
      return { item, series, start, end };
    });
  }

  has(series) {
    return Boolean(this.work.contents.series[series]?.rows);
  }

  /** Resolves to whether it is open, which it is not if another was asked for meanwhile. */
  async open(series) {
    this.wanted = series;
    if (series === this.series) return true;
    const data = await unpacked(`recording-${series}`);
    if (this.wanted !== series) return false;
    this.recording = new Recording(data, this.work.contents.series[series].regimes);
    Object.assign(this, { series, selection: null, view: [0, this.recording.rows] });
    this.#chooseChannels();
    byId("series").value = byId("stage").dataset.series = series;
    showChannels(this);
    this.#update();
    return true;
  }

  signals() {
    return this.recording.signals.filter(({ name }) => this.chosen.get(name) ?? true);
  }

  draw() {
    const { recording, view } = this;
    this.chart.draw(recording, this.signals(), view, this.work);
    this.ribbon.draw();
    byId("detail").textContent = recording.isSummarised(...view)
      ? `Away from the changes, the page has only the range of every ${commas(recording.widest)} rows.`
      : "";
  }

  look(start, end) {
    const { rows } = this.recording;
    const span = Math.min(rows, Math.max(FEWEST_ROWS, end - start));
    const first = clamp((start + end - span) / 2, 0, rows - span);
    this.view = [first, first + span];
    this.draw();
  }

  centre(row, span = this.view[1] - this.view[0]) {
    this.look(row - span / 2, row + span / 2);
  }

  /** About the selection's start, if that is in view. */
  zoom(factor) {
    const [start, end] = this.view;
    const first = this.selection?.[0];
    this.centre(first > start && first < end ? first : (start + end) / 2, (end - start) * factor);
  }

  /** Zooms to the selection, and a little on either side. */
  fit() {
    const [start, end] = this.selection;
    this.centre((start + end) / 2, Math.max(1.6 * (end - start), 40));
  }

  pan(views) {
    const [start, end] = this.view;
    this.centre((start + end) / 2 + views * (end - start));
  }

  select(start, end) {
    this.selection = start < end ? [start, end] : null;
    showSelection(this);
    this.ribbon.draw();
  }

  selectSegment(row) {
    this.select(...this.segments[stretchAt(this.segments, row)]);
  }

  /** Selects the segment that starts here. From a view of everything, it zooms in on the change. */
  goTo(row) {
    const { recording, view } = this;
    this.selectSegment(row);
    const found = recording.change(row);
    const close = Math.max(400, found ? 4 * Math.max(row - found.low, found.high - row) : 0);
    this.centre(row, view[1] - view[0] < recording.rows ? undefined : close);
  }

  /** To the next change after the selection's start, or the last one before it. */
  step(direction) {
    const { segments, selection, view } = this;
    const isInView = selection && selection[0] >= view[0] && selection[0] <= view[1];
    const from = isInView ? selection[0] : view[direction > 0 ? 0 : 1];
    const at = bisect(
      segments.length,
      (index) => segments[index][0] > from || (direction < 0 && segments[index][0] === from),
    );
    const next = segments[direction > 0 ? at : at - 1];
    if (next) this.goTo(next[0]);
  }

  async openQuery(query) {
    if (!query || !(await this.open(query.series))) return;
    this.query = query;
    this.select(query.start, query.end);
    this.fit();
    showWork(this);
  }

  nextQuery() {
    const after = this.queries.indexOf(this.query) + 1;
    return this.openQuery(
      [...this.queries.slice(after), ...this.queries].find(({ isDone }) => !isDone),
    );
  }

  label(stretches, names) {
    this.work.do({ series: this.series, stretches, names });
  }

  confirm(rows = this.selection) {
    if (rows) this.label(cut(this.segments, ...rows));
  }

  /** A regime of null takes the labels away. */
  assign(regime, names) {
    if (this.selection && regime !== undefined) this.label([[...this.selection, regime]], names);
  }

  assignNew() {
    const id = this.work.regimes.length;
    let number = 1;
    while (this.work.ids.has(`new ${number}`)) number++;
    this.assign(id, { [id]: `new ${number}` });
    document.querySelector(`#regimes [data-regime="${id}"] input`).focus();
  }

  moveBoundary(stretches) {
    this.label(stretches);
    // A stretch that was asked for stays selected while its boundaries are mended, to be confirmed.
    const { query, selection } = this;
    if (!query || String(selection) !== String([query.start, query.end]))
      this.selectSegment(stretches[1][0]);
  }

  nudge(rows) {
    const { segments, selection } = this;
    const at = selection && stretchAt(segments, selection[0]);
    const stretches =
      at && segments[at][0] === selection[0] ? moved(segments, at, selection[0] + rows) : [];
    if (stretches.length) this.moveBoundary(stretches);
  }

  /** Shows where a step that was undone or redone took place. */
  async reveal(step) {
    if (!step?.stretches || !(await this.open(step.series))) return;
    const [start, end] = [step.stretches[0][0], step.stretches.at(-1)[1]];
    if (end <= this.view[0] || start >= this.view[1]) this.centre(start);
  }

  /** Of those not met before, the ones that change most, as far as the window has room. */
  #chooseChannels() {
    const channels = this.recording.signals.filter(({ role }) => role === "channel");
    let room = clamp(Math.floor(roomForSignals() / (CAPTION + LOWEST_PANEL)), 4, 8);
    room -= channels.filter(({ name }) => this.chosen.get(name)).length;
    for (const { name } of channels.sort((one, other) => other.evidence - one.evidence)) {
      if (!this.chosen.has(name)) this.chosen.set(name, room-- > 0);
    }
  }

  #update() {
    const { work, series, recording } = this;
    this.labels = work.labels(series);
    this.segments = cut(work.segments(recording.segments, this.labels), 0, recording.rows);
    this.listed = listedRegimes(this);
    this.keyed = keyedRegimes(this);
    showRegimes(this);
    showSelection(this);
    showWork(this);
    this.draw();
  }
}
