// The charts over time.

const MARGIN = { left: 48, right: 10, top: 8, bottom: 22 };
const firstTime = Math.min(run.times[0], readings.time[0] ?? Infinity);
const timeSpan = run.times.at(-1) - firstTime;
const plotWidth = (width) => width - MARGIN.left - MARGIN.right - 8;

function timeToX(time, width) {
  const share = timeSpan ? (time - firstTime) / timeSpan : 0.5;
  return MARGIN.left + 4 + share * plotWidth(width);
}

const mapAtX = (x, width) =>
  mapNearest(firstTime + (timeSpan * (x - MARGIN.left - 4)) / plotWidth(width));

const endsOf = (values) => values.filter(Number.isFinite).reduce(
  ([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

// A wild reading that was set aside would flatten the rest, so it does not stretch the axis.
function axisOf(values, rows, floor) {
  const isWild = (row) => rowFlag(row) === SET_ASIDE;
  const usual = endsOf([...values, ...rows.filter((row) => !isWild(row)).map(rowValue)]);
  const span = Math.abs(usual[1] - usual[0]);
  const near = rows.map(rowValue)
    .filter((value) => span === Infinity || (value >= usual[0] - span && value <= usual[1] + span));
  const [low, high] = endsOf([...usual, ...near]), room = 0.04 * (high - low) || 1;
  return [low >= floor ? floor : low - room, high + room];
}

// `line`, `band` and `keptOut` have an entry for each map, and `rows` are readings.
function drawChart(canvas, { line, band = [], rows = [], keptOut = [], floor = NaN, circular }) {
  const { pen, width, height } = surface(canvas);
  if (!rows.length && !line.some(Number.isFinite)) {
    return write(pen, "Nothing to show here", width / 2, height / 2, "center");
  }
  const [low, high] = circular ? [0, 360] : axisOf([...line, ...band.flat()], rows, floor);
  const bottom = height - MARGIN.bottom;
  const toY = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  const xs = run.times.map((time) => timeToX(time, width));

  pen.beginPath();
  keptOut.forEach((isOut, map) => {
    const [from, to] = [-1, 1].map((side) => (xs[map] + (xs[map + side] ?? xs[map])) / 2);
    if (isOut) pen.rect(from, MARGIN.top, Math.max(to - from, 1.5), bottom - MARGIN.top);
  });
  pen.fillStyle = `${RED}38`;
  pen.fill();
  for (const { at, text } of roundTicks(low, high, 4)) {
    stroke(pen, [[MARGIN.left, toY(at)], [width - MARGIN.right, toY(at)]], theme("rule"));
    write(pen, text, MARGIN.left - 6, toY(at), "right");
  }
  let free = 0;
  xs.forEach((x, map) => {
    const half = (run.labels[map].length * 7) / 2;
    if (x - half < free || x + half > width) return;
    stroke(pen, [[x, bottom], [x, bottom + 4]], theme("quiet"));
    write(pen, run.labels[map], x, bottom + 14, "center");
    free = x + half + 30;
  });
  const red = theme("alarm");
  for (const map of alarmedMaps) stroke(pen, [[xs[map], 0], [xs[map], MARGIN.top]], red, 1.5);
  pen.globalAlpha = 0.22;
  drawBand(pen, band.map((ends, map) => [xs[map], ...ends.map(toY)]));
  pen.globalAlpha = 1;
  const points = line.map((value, map) => [xs[map], toY(value)]);
  if (!circular) stroke(pen, points, theme("accent"), 1.5);
  points.forEach((point, map) => {
    const alone = circular || !Number.isFinite(line[map - 1]) || !Number.isFinite(line[map + 1]);
    if (alone) dot(pen, point, 1.8, theme("accent"));
  });
  const ink = theme("ink"), radius = rows.length > 200 ? 1.3 : 2;
  for (const row of rows) {
    const at = [timeToX(readings.time[row], width), toY(clamp(rowValue(row), low, high))];
    if (rowFlag(row)) MARKS[rowFlag(row)](pen, at, 0.55);
    else dot(pen, at, radius, ink);
  }
  stroke(pen, [[xs[state.map], MARGIN.top], [xs[state.map], bottom]], ink, 1, [3, 3]);
}

// Each entry is an x and two heights.
function drawBand(pen, entries) {
  let stretch = [];
  pen.beginPath();
  for (const entry of [...entries, [NaN]]) {
    if (entry.every(Number.isFinite)) {
      stretch.push(entry);
    } else if (stretch.length) {
      pen.moveTo(stretch[0][0], stretch[0][1]);
      for (const [x, lower] of stretch) pen.lineTo(x, lower);
      for (const [x, , upper] of stretch.reverse()) pen.lineTo(x, upper);
      stretch = [];
    }
  }
  pen.fillStyle = theme("accent");
  pen.fill();
}
