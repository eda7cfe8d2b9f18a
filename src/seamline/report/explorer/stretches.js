// A stretch is [start, end, regime], without the row `end`. A list of them is sorted and disjoint.

/** `under` with `over` laid on top. A regime of null erases. Neighbours of one regime are joined. */
function overlaid(under, over) {
  const stretches = [];
  const add = (start, end, regime) => {
    if (regime === null || start >= end) return;
    const last = stretches.at(-1);
    if (last && last[1] === start && last[2] === regime) last[1] = end;
    else stretches.push([start, end, regime]);
  };
  let done = 0;
  let at = 0;
  for (const [start, end, regime] of [...over, [Infinity, Infinity, null]]) {
    for (; at < under.length && under[at][0] < start; at++) {
      add(Math.max(under[at][0], done), Math.min(under[at][1], start), under[at][2]);
      if (under[at][1] > end) break;
    }
    add(start, end, regime);
    done = end;
  }
  return stretches;
}

/** The index of the stretch that holds this row, or else of the next one. */
const stretchAt = (stretches, row) => bisect(stretches.length, (at) => stretches[at][1] > row);

/** The parts of these stretches from `start` to `end`. */
function cut(stretches, start, end) {
  const last = bisect(stretches.length, (at) => stretches[at][0] >= end);
  return stretches
    .slice(stretchAt(stretches, start), last)
    .map(([from, to, regime]) => [Math.max(from, start), Math.min(to, end), regime]);
}

const rowsIn = (stretches) => stretches.reduce((rows, [start, end]) => rows + end - start, 0);

/** What moving the start of segment `at` to `row` says: the rows it passes, and one on the far side. */
function moved(segments, at, row) {
  const [[first, from, left], [, last, right]] = segments.slice(at - 1, at + 1);
  const to = clamp(row, first + 1, last - 1);
  if (to === from) return [];
  return [
    [Math.min(from, to - 1), to, left],
    [to, Math.max(from, to + 1), right],
  ];
}
