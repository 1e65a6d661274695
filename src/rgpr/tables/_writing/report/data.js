// Unpacks what contents.py, readings.py and page.py packed, and answers questions about it.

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
  time: Float64Array, values: Float32Array, flags: Uint8Array,
});
for (const kind in run.outlines) run.outlines[kind] = await unpack(run.outlines[kind]);
for (const alarm of run.alarms) await unpackAll(alarm, { ring: Float32Array });
for (const suspect of run.suspects) await unpackAll(suspect, { maps: Uint8Array });

const BLANK = 255, SET_ASIDE = 1, EXTREME = 2;
const [WEST, EAST, SOUTH, NORTH] = run.box;
const lastMap = run.times.length - 1;
// A survey may have no time of its own.
const isTimed = run.dated || lastMap > 0;
const alarmedMaps = new Set(run.alarms.map((alarm) => alarm.map));
const stationNames = new TextDecoder().decode(readings.names).split("\0");
const targetCount = fields.points.length / 2;
const range = (count, first = 0) => Array.from({ length: count }, (_, i) => first + i);
const clamp = (number, low, high) => Math.min(Math.max(number, low), high);

// What is on show. `chosen` is a station, a target or a region.
const state = { map: lastMap, value: 0, chosen: null, zoom: 1, centre: null };

const blockOf = (layer, map) =>
  (map * run.values.length + state.value) * fields.layers.length + fields.layers.indexOf(layer);

// A map's lowest and highest estimates.
const extent = (layer, map) => [0, 1].map((end) => fields.ranges[2 * blockOf(layer, map) + end]);

function estimate(layer, map, target) {
  const block = blockOf(layer, map);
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

// A region's mean and its standard deviation.
function regionMean(map, region) {
  const at = 2 * ((map * fields.regions.length + region) * run.values.length + state.value);
  return fields.regionMeans.subarray(at, at + 2);
}

const isCircular = () => run.circular[state.value];
const targetPlace = (target) => [fields.points[2 * target], fields.points[2 * target + 1]];
const rowValue = (row) => readings.values[row * run.values.length + state.value];
const rowFlag = (row) => readings.flags[row * run.values.length + state.value];
const rowName = (row) => stationNames[readings.station[row]];
const rowPlace = (row) => [0, 1].map((axis) => readings.places[2 * readings.place[row] + axis]);

const mapOfRow = (row) => readings.ends.findIndex((end) => row < end);

function rowsOf(map) {
  const first = map ? readings.ends[map - 1] : 0;
  return range(readings.ends[map] - first, first).filter((row) => !Number.isNaN(rowValue(row)));
}

// A station is known by its name, as it may move, or else by its place.
function rowsOfStation(row) {
  const key = rowName(row) ? readings.station : readings.place;
  return range(key.length).filter((other) => key[other] === key[row]);
}

const SAME_PLACE = (EAST - WEST) * 1e-5;
const suspectAt = (place) => nearest(run.suspects, (suspect) => suspect.place, place, SAME_PLACE);
const isKeptOut = (row, map) => Boolean(suspectAt(rowPlace(row))?.maps[map]);

// The cell that holds a place, or the site that stands on it; -1 if there is none.
function targetAt([x, y], reach = SAME_PLACE) {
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

function mapNearest(time) {
  const miss = (map) => Math.abs(run.times[map] - time);
  return range(lastMap + 1).reduce((best, map) => (miss(map) < miss(best) ? map : best));
}
