// The two maps.

const [WEST, EAST, SOUTH, NORTH] = run.box;
const SHAPE = (run.aspect * (NORTH - SOUTH)) / (EAST - WEST);
const LINES = {
  shores: ["#10141add", 1], borders: ["#10141aaa", 0.8], states: ["#10141a66", 0.5],
  regions: ["#000", 1.4, [5, 3]],
};

// Between the table's coordinates and a canvas's pixels. The view never leaves the box.
function projection({ clientWidth: width, clientHeight: height }) {
  const scale = (state.zoom * Math.min(width, height / SHAPE)) / (EAST - WEST);
  const held = (at, low, high, half) =>
    2 * half >= high - low ? (low + high) / 2 : clamp(at, low + half, high - half);
  const [wantedX, wantedY] = state.centre ?? [(WEST + EAST) / 2, (SOUTH + NORTH) / 2];
  const scaleY = scale * run.aspect;
  const x0 = held(wantedX, WEST, EAST, width / 2 / scale);
  const y0 = held(wantedY, SOUTH, NORTH, height / 2 / scaleY);
  return {
    scale,
    centre: [x0, y0],
    toPixel: ([x, y]) => [width / 2 + (x - x0) * scale, height / 2 - (y - y0) * scaleY],
    toPlace: ([x, y]) => [x0 + (x - width / 2) / scale, y0 - (y - height / 2) / scaleY],
  };
}

function colourOf(value, { palette, low, high }) {
  return palette[clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255)];
}

const cssColour = (value, colours) => `rgb(${colourOf(value, colours).slice(0, 3)})`;

function drawGrid(pen, toPixel, layer, colours) {
  const { rows, columns, step } = fields.grid;
  const image = new ImageData(columns, rows);
  for (let target = 0; target < targetCount; target++) {
    const value = estimate(layer, state.map, target);
    const pixel = (rows - 1 - Math.floor(target / columns)) * columns + (target % columns);
    if (!Number.isNaN(value)) image.data.set(colourOf(value, colours), 4 * pixel);
  }
  const small = new OffscreenCanvas(columns, rows);
  small.getContext("2d").putImageData(image, 0, 0);
  const [west, south] = targetPlace(0).map((edge) => edge - step / 2);
  const [left, bottom] = toPixel([west, south]);
  const [right, top] = toPixel([west + columns * step, south + rows * step]);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(small, left, top, right - left, bottom - top);
}

function drawSites(pen, toPixel, layer, colours) {
  const side = clamp(400 / Math.sqrt(targetCount), 3, 14);
  for (let target = 0; target < targetCount; target++) {
    const value = estimate(layer, state.map, target), [x, y] = toPixel(targetPlace(target));
    if (Number.isNaN(value)) continue;
    pen.fillStyle = cssColour(value, colours);
    pen.fillRect(x - side / 2, y - side / 2, side, side);
  }
}

function* pixels(flat, toPixel) {
  for (let i = 0; i < flat.length; i += 2) yield toPixel([flat[i], flat[i + 1]]);
}

function drawReadings(pen, toPixel, layer, colours) {
  const rows = rowsOf(state.map), at = rows.map((row) => toPixel(rowPlace(row)));
  const radius = clamp((50 * state.zoom) / Math.sqrt(rows.length), 1.2, 4.5);
  if (layer === "sd") return at.forEach((point) => dot(pen, point, radius / 2.2, "#17becf"));
  // Halos lie under all the dots, as edges would hide the colours along a dense track.
  for (const point of at) dot(pen, point, 1.3 * radius, "#fff");
  rows.forEach((row, i) => dot(pen, at[i], radius, cssColour(rowValue(row), colours)));
}

function haloed(pen, points, colour) {
  stroke(pen, points, "#fff", 4.5);
  stroke(pen, points, colour, 2.2);
}

function drawMarks(pen, toPixel, frame) {
  for (const { ring } of run.alarms.filter((alarm) => alarm.map === state.map)) {
    if (ring.length) haloed(pen, [...pixels(ring, toPixel)], "#d92d20");
    else stroke(pen, frame, "#d92d20", 8);
  }
  for (const { place } of run.suspects.filter((suspect) => suspect.maps[state.map])) {
    const [x, y] = toPixel(place);
    haloed(pen, [[x - 6, y - 6], [x + 6, y + 6], [NaN], [x - 6, y + 6], [x + 6, y - 6]], "#d92d20");
  }
  if (state.chosen?.place) {
    const [x, y] = toPixel(state.chosen.place), turns = range(25).map((i) => (i * Math.PI) / 12);
    haloed(pen, turns.map((turn) => [x + 10 * Math.cos(turn), y + 10 * Math.sin(turn)]), "#111");
  }
}

function drawMap(layer, colours) {
  const canvas = byId(layer), tallest = Math.max(0.6 * innerHeight, 260);
  canvas.style.height = `${Math.round(clamp(canvas.clientWidth * SHAPE, 140, tallest))}px`;
  const { pen } = surface(canvas), { toPixel } = projection(canvas);
  const frame = [[WEST, SOUTH], [EAST, SOUTH], [EAST, NORTH], [WEST, NORTH], [WEST, SOUTH]]
    .map(toPixel);
  stroke(pen, frame, theme("blank"));
  pen.fillStyle = theme("blank");
  pen.fill();
  pen.clip();
  if (fields.grid) drawGrid(pen, toPixel, layer, colours);
  for (const [kind, lines] of Object.entries(run.outlines)) {
    stroke(pen, pixels(lines, toPixel), ...LINES[kind]);
  }
  if (!fields.grid) drawSites(pen, toPixel, layer, colours);
  if (byId("dots").checked) drawReadings(pen, toPixel, layer, colours);
  drawMarks(pen, toPixel, frame);
}

// What lies under the pointer: a reading of this map, if one is near, and a target.
function under(event) {
  const { toPlace, scale } = projection(event.target);
  const place = toPlace([event.offsetX, event.offsetY]);
  const rows = byId("dots").checked ? rowsOf(state.map) : [];
  return { row: nearest(rows, rowPlace, place, 9 / scale), target: targetAt(place, 9 / scale) };
}
