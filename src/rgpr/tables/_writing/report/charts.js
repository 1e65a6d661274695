// The colour keys, and the charts over time.

const theme = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const MARGIN = { left: 48, right: 10, top: 8, bottom: 22 };

// A cleared canvas that is sharp on any screen, and is drawn on in CSS pixels.
function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

// A NaN lifts the pen.
function stroke(pen, points, colour, width = 1, dash = []) {
  let down = false;
  pen.beginPath();
  for (const [x, y] of points) {
    if (Number.isFinite(x + y)) down ? pen.lineTo(x, y) : pen.moveTo(x, y);
    down = Number.isFinite(x + y);
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

function dot(pen, [x, y], radius, colour) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
}

function write(pen, text, x, y, textAlign) {
  Object.assign(pen, { fillStyle: theme("quiet"), textAlign, textBaseline: "middle" });
  pen.fillText(text, x, y);
}

function roundTicks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = low === 0 && high === 360 ? 90
    : power * [1, 2, 5, 10].find((factor) => factor * power >= 0.75 * rough);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1 || 0, first)
    .map((i) => ({ at: i * step, text: number(i * step, step) }));
}

function drawKey(canvas, { palette, low, high }) {
  const { pen, width } = surface(canvas);
  const left = 14, length = width - 2 * left - (run.units ? pen.measureText(run.units).width : 0);
  palette.forEach((colour, i) => {
    pen.fillStyle = `rgb(${colour.slice(0, 3)})`;
    pen.fillRect(left + (length * i) / 256, 2, length / 256 + 1, 10);
  });
  for (const { at, text } of roundTicks(low, high, length / 80)) {
    const x = left + (length * (at - low)) / (high - low);
    stroke(pen, [[x, 12], [x, 16]], theme("quiet"));
    write(pen, text, x, 25, "center");
  }
  write(pen, run.units ?? "", width, 8, "right");
}

const firstTime = Math.min(run.times[0], readings.time[0] ?? Infinity);
const timeSpan = run.times.at(-1) - firstTime;

function timeToX(time, width) {
  const share = timeSpan ? (time - firstTime) / timeSpan : 0.5;
  return MARGIN.left + 4 + share * (width - MARGIN.left - MARGIN.right - 8);
}

function mapAtX(x, width) {
  const miss = (map) => Math.abs(timeToX(run.times[map], width) - x);
  return range(run.times.length).reduce((best, map) => (miss(map) < miss(best) ? map : best));
}

// `line` and `band` have an entry for each map, and `dots` are pairs of time and value.
function drawChart(canvas, { line, band = [], dots = [], floor = Infinity, circular = false }) {
  const { pen, width, height } = surface(canvas);
  const all = [...line, ...band.flat(), ...dots.map(([, value]) => value)].filter(Number.isFinite);
  if (!all.length) return write(pen, "Nothing to show here", width / 2, height / 2, "center");
  let low = all.reduce((a, b) => Math.min(a, b), floor), high = all.reduce((a, b) => Math.max(a, b));
  const room = 0.04 * (high - low) || 1;
  [low, high] = circular ? [0, 360] : [low - (low === floor ? 0 : room), high + room];
  const bottom = height - MARGIN.bottom;
  const toY = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  const xs = run.times.map((time) => timeToX(time, width));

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
  const ink = theme("ink"), radius = dots.length > 200 ? 1.3 : 2;
  for (const [time, value] of dots) dot(pen, [timeToX(time, width), toY(value)], radius, ink);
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

const alarmedMaps = new Set(run.alarms.map((alarm) => alarm.map));
