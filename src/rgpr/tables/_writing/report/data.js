// Unpacks what contents.py and page.py packed, and answers questions about it.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);

async function unpack(text, Type = Float32Array) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function unpackAll(owner, types) {
  for (const [key, Type] of Object.entries(types)) owner[key] = await unpack(owner[key], Type);
}

const { fields, readings } = run;
await unpackAll(run, { errors: Float32Array });
await unpackAll(fields, {
  points: Float64Array, codes: Uint8Array, ranges: Float64Array, regionMeans: Float32Array,
});
await unpackAll(readings, {
  places: Float64Array, names: Uint8Array, place: Uint32Array, station: Uint32Array,
  time: Float64Array, values: Float32Array,
});
for (const kind in run.outlines) run.outlines[kind] = await unpack(run.outlines[kind]);
for (const alarm of run.alarms) await unpackAll(alarm, { ring: Float32Array });
for (const suspect of run.suspects) await unpackAll(suspect, { maps: Uint8Array });

const BLANK = 255;
const stationNames = new TextDecoder().decode(readings.names).split("\0");
const targetCount = fields.points.length / 2;
const range = (count, first = 0) => Array.from({ length: count }, (_, i) => first + i);
const clamp = (number, low, high) => Math.min(Math.max(number, low), high);

// What is on show. `chosen` is a station, a target or a region.
const state = { map: run.times.length - 1, value: 0, chosen: null, zoom: 1, centre: null };

function estimate(layer, map, target) {
  const block = (map * run.values.length + state.value) * fields.layers.length
    + fields.layers.indexOf(layer);
  const code = fields.codes[block * targetCount + target] ?? BLANK;
  const low = fields.ranges[2 * block], high = fields.ranges[2 * block + 1];
  return code === BLANK || target < 0 ? NaN : low + ((high - low) * code) / (BLANK - 1);
}

// Where 95% of new readings should fall.
function interval(map, target) {
  if (fields.layers.includes("lower")) {
    return [estimate("lower", map, target), estimate("upper", map, target)];
  }
  const mean = estimate("mean", map, target), sd = estimate("sd_reading", map, target);
  return [mean - 1.96 * sd, mean + 1.96 * sd];
}

const targetPlace = (target) => [fields.points[2 * target], fields.points[2 * target + 1]];
const rowValue = (row) => readings.values[row * run.values.length + state.value];
const rowName = (row) => stationNames[readings.station[row]];
const rowPlace = (row) => [0, 1].map((axis) => readings.places[2 * readings.place[row] + axis]);

function rowsOf(map) {
  const first = map ? readings.ends[map - 1] : 0;
  return range(readings.ends[map] - first, first).filter((row) => !Number.isNaN(rowValue(row)));
}

// A station is known by its name, as it may move, or else by its place.
function rowsOfStation(row) {
  const key = rowName(row) ? readings.station : readings.place;
  return range(key.length).filter((other) => key[other] === key[row]);
}

// The cell that holds a place, or the site that stands on it; -1 if there is none.
function targetAt([x, y], reach = (run.box[1] - run.box[0]) * 1e-5) {
  if (!fields.grid) return nearest(range(targetCount), targetPlace, [x, y], reach) ?? -1;
  const { rows, columns, step } = fields.grid;
  const column = Math.round((x - fields.points[0]) / step);
  const row = Math.round((y - fields.points[1]) / step);
  return column >= 0 && column < columns && row >= 0 && row < rows ? row * columns + column : -1;
}

function nearest(items, placeOf, [x, y], reach) {
  let best;
  for (const item of items) {
    const [itemX, itemY] = placeOf(item);
    const distance = Math.hypot(itemX - x, (itemY - y) * run.aspect);
    if (distance <= reach) [best, reach] = [item, distance];
  }
  return best;
}

// The ends of a colour scale, which a few extreme values do not stretch.
function colourRange(layer, maps) {
  if (layer === "mean" && run.circular[state.value]) return [0, 360];
  const total = maps.length * targetCount, count = Math.min(total, 40000), sample = [];
  for (let i = 0; i < count; i++) {
    const at = total > count ? Math.floor(((i * 0.6180339887) % 1) * total) : i;
    const value = estimate(layer, maps[Math.floor(at / targetCount)], at % targetCount);
    if (!Number.isNaN(value)) sample.push(value);
  }
  if (!sample.length) return [0, 1];
  const sorted = Float64Array.from(sample).sort();
  const [low, high] = [0.003, 0.997].map((q) => sorted[Math.round(q * (sorted.length - 1))]);
  return high > low ? [low, high] : [low, low + (Math.abs(low) || 1)];
}

// With enough digits to show a change of `step`, or else three.
function number(value, step) {
  if (!Number.isFinite(value)) return "–";
  const more = step > 0 && value ? Math.floor(Math.log10(Math.abs(value) / step)) + 2 : 3;
  return String(Number(value.toPrecision(clamp(more, 1, 12))));
}

const withUnits = (text) => (run.units ? `${text} ${run.units}` : text);

function placeText([x, y]) {
  if (!run.geographic) return `${Number(x.toPrecision(7))}, ${Number(y.toPrecision(7))}`;
  const lon = ((((x + 180) % 360) + 360) % 360) - 180;
  const degrees = (angle, sides) => `${Number(Math.abs(angle).toFixed(3))}°${sides[+(angle < 0)]}`;
  return `${degrees(y, "NS")} ${degrees(lon, "EW")}`;
}
