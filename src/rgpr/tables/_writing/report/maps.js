// The two maps.

const SHAPE = (run.aspect * (NORTH - SOUTH)) / (EAST - WEST);
const AXES = { left: run.geographic ? 44 : 56, bottom: 20 };
const LINES = {
  shores: ["#10141add", 1], borders: ["#10141aaa", 0.8], states: ["#10141a66", 0.5],
  regions: ["#000", 1.4, [5, 3]],
};

// Between the table's coordinates and a canvas's pixels. The view never leaves the box.
function projection(canvas) {
  const width = canvas.clientWidth - AXES.left, height = canvas.clientHeight - AXES.bottom;
  const scale = (state.zoom * Math.min(width, height / SHAPE)) / (EAST - WEST);
  const held = (at, low, high, half) =>
    2 * half >= high - low ? (low + high) / 2 : clamp(at, low + half, high - half);
  const [wantedX, wantedY] = state.centre ?? [(WEST + EAST) / 2, (SOUTH + NORTH) / 2];
  const scaleY = scale * run.aspect;
  const halfX = width / 2 / scale, halfY = height / 2 / scaleY, middle = AXES.left + width / 2;
  const x0 = held(wantedX, WEST, EAST, halfX), y0 = held(wantedY, SOUTH, NORTH, halfY);
  return {
    scale,
    centre: [x0, y0],
    inView: [
      Math.max(x0 - halfX, WEST), Math.min(x0 + halfX, EAST),
      Math.max(y0 - halfY, SOUTH), Math.min(y0 + halfY, NORTH),
    ],
    toPixel: ([x, y]) => [middle + (x - x0) * scale, height / 2 - (y - y0) * scaleY],
    toPlace: ([x, y]) => [x0 + (x - middle) / scale, y0 - (y - height / 2) / scaleY],
  };
}

function isInView([x, y], canvas) {
  const [west, east, south, north] = projection(canvas).inView;
  return x >= west && x <= east && y >= south && y <= north;
}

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

function drawMarks(pen, toPixel, frame) {
  for (const { ring } of run.alarms.filter((alarm) => alarm.map === state.map)) {
    if (ring.length) haloed(pen, [...pixels(ring, toPixel)], RED);
    else stroke(pen, frame, RED, 8);
  }
  for (const row of byId("dots").checked ? rowsOf(state.map).filter(rowFlag) : []) {
    if (!isKeptOut(row, state.map)) MARKS[rowFlag(row)](pen, toPixel(rowPlace(row)));
  }
  for (const { place } of run.suspects.filter((suspect) => suspect.maps[state.map])) {
    MARKS.suspect(pen, toPixel(place));
  }
  if (state.chosen.at) MARKS.chosen(pen, toPixel(state.chosen.at(state.map).place));
}

// Coordinates along the left and the bottom of the part that is in view.
function drawAxes(pen, { toPixel, inView: [west, east, south, north] }) {
  const [left, bottom] = toPixel([west, south]), [right, top] = toPixel([east, north]);
  for (const { at } of roundTicks(west, east, Math.max((right - left) / 90, 1.5))) {
    const [x] = toPixel([at, south]), text = coordinateText(at, 0, 6);
    const half = pen.measureText(text).width / 2;
    stroke(pen, [[x, bottom], [x, bottom + 4]], theme("quiet"));
    write(pen, text, Math.min(x, pen.canvas.clientWidth - half), bottom + 12, "center");
  }
  for (const { at } of roundTicks(south, north, Math.max((bottom - top) / 70, 1.5))) {
    const [, y] = toPixel([west, at]);
    if (run.geographic && Math.abs(at) > 90) continue;
    stroke(pen, [[left - 4, y], [left, y]], theme("quiet"));
    write(pen, coordinateText(at, 1, 6), left - 6, Math.max(y, 6), "right", AXES.left - 6);
  }
}

function drawMap(layer, colours) {
  const canvas = byId(layer), wanted = (canvas.clientWidth - AXES.left) * SHAPE + AXES.bottom;
  canvas.style.height = `${Math.round(wanted)}px`;
  const { pen } = surface(canvas), view = projection(canvas), { toPixel } = view;
  const [west, east, south, north] = view.inView;
  const frame = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    .map(toPixel);
  drawAxes(pen, view);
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
