// What can be chosen: a station, a target or a region.
//
// Each has a `key`, which `choiceOf` turns back into it, and a `name`, which may be empty. All but
// a region have `rows`, their readings, and `at(map)`, their place and target at that time.

function station(row) {
  const name = rowName(row), rows = rowsOfStation(row), known = new Map();
  let latest = 0;
  // One that moves stands where it last reported.
  const track = readings.ends.map((end) => {
    while (rows[latest + 1] < end) latest++;
    return rows[latest];
  });
  const at = (map) => {
    const index = readings.place[track[map]], place = rowPlace(track[map]);
    if (!known.has(index)) known.set(index, { place, target: targetAt(place) });
    return known.get(index);
  };
  return { key: name ? `station ${name}` : `reading ${rowPlace(row).join(" ")}`, name, rows, at };
}

const rowAt = (place) => nearest(range(readings.time.length), rowPlace, place, SAME_PLACE);

function point(target) {
  const place = targetPlace(target), name = fields.names?.[target] ?? "";
  const row = fields.grid ? undefined : rowAt(place);
  const rows = row === undefined ? [] : range(readings.place.length)
    .filter((other) => readings.place[other] === readings.place[row]);
  const isUnique = name && fields.names.indexOf(name) === fields.names.lastIndexOf(name);
  const key = isUnique ? `site ${name}` : `place ${place.join(" ")}`;
  return { key, name, rows, at: () => ({ place, target }) };
}

function region(index) {
  const name = fields.regions[index];
  return { key: `region ${name}`, name, rows: [], region: index };
}

// Undefined if this report has no such thing.
function choiceOf(key) {
  const [kind, ...words] = key.split(" "), name = words.join(" "), place = words.map(Number);
  const [make, index] = new Map([
    ["station", () => [station, readings.station.lastIndexOf(stationNames.indexOf(name))]],
    ["reading", () => [station, rowAt(place)]],
    ["site", () => [point, fields.names?.indexOf(name)]],
    ["place", () => [point, targetAt(place)]],
    ["region", () => [region, fields.regions.indexOf(name)]],
  ]).get(kind)?.() ?? [];
  return index >= 0 ? make(index) : undefined;
}

function titleOf(name, place) {
  if (!place) return name;
  return `${/^\d+$/.test(name) ? "No. " : ""}${name}${name && ", at "}${placeText(place)}`;
}

// The list beside the series offers whatever has a name, with 2 before 10.
function fillChooser() {
  const { compare } = new Intl.Collator("en", { numeric: true });
  const groups = [
    ["Regions", "region", fields.regions],
    ["Sites", "site", fields.names ?? []],
    ["Stations", "station", stationNames],
  ];
  byId("chooser").append(element("option", { value: "", disabled: true }, "Find…"));
  for (const [label, kind, names] of groups) {
    const options = [...new Set(names)].filter(Boolean).sort(compare).slice(0, 5000)
      .map((name) => element("option", { value: `${kind} ${name}` }, name));
    if (options.length) byId("chooser").append(element("optgroup", { label }, ...options));
  }
  byId("chooser").hidden = byId("chooser").length < 2;
}

// The nearest reading or target from the chosen place, looking along [dx, dy].
function neighbour([dx, dy]) {
  const [x, y] = state.chosen.at?.(state.map).place ?? projection(byId("mean")).centre;
  const best = (items, placeOf) => nearest(items, (item) => {
    const east = placeOf(item)[0] - x, north = (placeOf(item)[1] - y) * run.aspect;
    const along = east * dx + north * dy, across = Math.abs(east * dy - north * dx);
    return [along > SAME_PLACE ? along + 2 * across : NaN, 0];
  }, [0, 0], Infinity);
  const rows = fields.grid && byId("dots").checked ? rowsOf(state.map) : [];
  const found = rows.length ? best(rows, rowPlace) : best(range(targetCount), targetPlace);
  return found === undefined ? state.chosen : (rows.length ? station : point)(found);
}
