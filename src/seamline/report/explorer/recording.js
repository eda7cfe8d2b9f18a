// One series' rows, as recording.py packs them. A bin is one row or many.

const digits = (value) => String(Number(value.toPrecision(15))).replace("-", "−");

class Recording {
  constructor(data, regimes) {
    const { widths, segments } = data;
    this.edges = new Uint32Array(widths.length + 1);
    this.widest = 1;
    for (let bin = 0; bin < widths.length; bin++) {
      this.edges[bin + 1] = this.edges[bin] + widths[bin];
      this.widest = Math.max(this.widest, widths[bin]);
    }
    this.rows = this.edges.at(-1);
    this.channels = data.channels;
    this.signals = data.signals.map((signal) => {
      const low = dequantised(signal.low);
      const wide = dequantised(signal.high);
      const high = wide.length ? low.slice() : low;
      for (let bin = 0, at = 0; at < wide.length; bin++)
        if (widths[bin] > 1) high[bin] = wide[at++];
      return { ...signal, low, high };
    });
    this.changeProbs = data.changeProbs;
    /** For each of the model's regimes, its id and its percentage in each bin. */
    this.regimeProbs = data.regimeProbs.map((percents, at) => [regimes[at], percents]);
    this.time = data.time;
    if (this.time?.steps) {
      let total = 0;
      this.time.values = this.time.steps.map((step) => (total += step));
    }
    this.segments = Array.from(segments.start, (start, at) => [
      start,
      segments.start[at + 1] ?? this.rows,
      regimes[segments.regime[at]],
    ]);
    this.changes = segments;
  }

  bin(row) {
    return clamp(
      bisect(this.edges.length, (at) => this.edges[at] > row) - 1,
      0,
      this.edges.length - 2,
    );
  }

  /** The model's interval for a change at this row, and its account; nothing if it found none. */
  change(row) {
    const { start, before, after, accounts } = this.changes;
    const at = bisect(start.length, (index) => start[index] >= row);
    if (!row || start[at] !== row) return null;
    return { low: row - before[at], high: row + after[at], account: accounts[row] };
  }

  /** That of the first row in this row's bin. */
  moment(row) {
    if (!this.time) return "";
    const { values, microseconds, letters } = this.time;
    const value = values[this.bin(row)];
    if (!microseconds) return digits(value);
    const milliseconds = Math.floor((value * microseconds) / 1000);
    const rest = String(value * microseconds - milliseconds * 1000).padStart(3, "0");
    const text = new Date(milliseconds).toJSON() ?? "";
    return `${text.replace("T", " ").replace("Z", rest)}`.slice(0, letters);
  }

  /** Between two rows; NaN unless their times are dates. */
  seconds(first, last) {
    const { values, microseconds } = this.time ?? {};
    return microseconds
      ? ((values[this.bin(last)] - values[this.bin(first)]) * microseconds) / 1e6
      : NaN;
  }

  reading(signal, bin) {
    if (Number.isNaN(signal.low[bin])) return "missing";
    const written = (value) => signal.categories?.[Math.round(value)] ?? digits(value);
    const [low, high] = [signal.low[bin], signal.high[bin]].map(written);
    return low === high ? low : `${low} to ${high}`;
  }

  /** The bins from `start` to `end`, in groups of about `rows` rows: each one's first, then the end. */
  groups(start, end, rows) {
    const size = 2 ** Math.max(0, Math.ceil(Math.log2(rows))); // so that panning keeps the groups
    const firsts = [];
    const last = this.bin(end) + 1;
    for (let bin = this.bin(Math.floor(start / size) * size); bin < last;) {
      firsts.push(bin);
      bin = Math.max(bin + 1, this.bin((Math.floor(this.edges[bin] / size) + 1) * size));
    }
    return [...firsts, last];
  }

  /** Whether some of these rows are known only by their bin's range. */
  isSummarised(start, end) {
    const [first, last] = [this.bin(start), this.bin(end - 1)];
    return this.edges[last + 1] - this.edges[first] > last + 1 - first;
  }
}
