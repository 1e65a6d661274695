// Lines, text and marks on a canvas.

const theme = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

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

function write(pen, text, x, y, textAlign, maxWidth) {
  Object.assign(pen, { fillStyle: theme("quiet"), textAlign, textBaseline: "middle" });
  pen.fillText(text, x, y, maxWidth);
}

function roundTicks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = low === 0 && high === 360 ? 90
    : power * [1, 2, 5, 10].find((factor) => factor * power >= 0.75 * rough);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1 || 0, first)
    .map((i) => ({ at: i * step, text: number(i * step, step) }));
}

function haloed(pen, points, colour, width = 2.2) {
  stroke(pen, points, "#fff", width + 2.3);
  stroke(pen, points, colour, width);
}

// A closed polygon with a corner at the top.
const polygon = ([x, y], radius, corners) => range(corners + 2)
  .map((i) => (2 * Math.PI * i) / corners)
  .map((turn) => [x + radius * Math.sin(turn), y - radius * Math.cos(turn)]);

const RED = "#d92d20";

// The maps, the series and the legend share these.
const MARKS = {
  [SET_ASIDE]: (pen, at, size = 1) => haloed(pen, polygon(at, 9 * size, 3), "#e07000", 2 * size),
  [EXTREME]: (pen, at, size = 1) => haloed(pen, polygon(at, 8 * size, 4), "#c013b5", 2 * size),
  suspect: (pen, [x, y]) =>
    haloed(pen, [[x - 6, y - 6], [x + 6, y + 6], [NaN], [x - 6, y + 6], [x + 6, y - 6]], RED),
  chosen: (pen, at, size = 1) => haloed(pen, polygon(at, 12 * size, 24), "#111"),
};
