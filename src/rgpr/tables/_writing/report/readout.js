// The numbers of the chosen place and of the one under the pointer, and the chosen one's series.

function readingLine(rows) {
  const row = rows.at(-1), isOnTime = readings.time[row] === run.times[state.map];
  const notes = [
    rows.length > 1 ? `the last of ${rows.length}` : "",
    isOnTime ? "" : `at ${timeText(readings.time[row])}`,
    fateText(row, state.map),
  ].filter(Boolean);
  return `Reading ${readingText(row)}${notes.length ? ` (${notes.join(", ")})` : ""}`;
}

const estimateAt = (target) => ["mean", "sd"].map((layer) => estimate(layer, state.map, target));

// The sentences about the choice on this map, and what they mean.
function readoutOf({ region, rows, at }) {
  if (!at) {
    const [mean, sd] = regionMean(state.map, region);
    if (Number.isNaN(mean)) return [["No mean"], ""];
    return [[`Mean ${plusMinus(mean, sd)}`], "± is one standard deviation of the region's mean."];
  }
  const { place, target } = at(state.map), [mean, sd] = estimateAt(target), lines = [];
  const shown = new Set(rowsOf(state.map)), own = rows.filter((row) => shown.has(row));
  if (own.length) lines.push(readingLine(own));
  else if (rows.length) lines.push(run.everyReading ? "No reading" : "No reading on this page");
  if (!own.some(rowFlag) && suspectAt(place)?.maps[state.map]) lines.push("A suspect");
  if (Number.isNaN(mean)) {
    const why = fields.grid ? "This place is off the grid." : "Only the sites have estimates.";
    return [[...lines, "No estimate"], target < 0 ? why : ""];
  }
  const [lower, upper] = interval(state.map, target).map((end) => number(end, sd));
  const meaning = "± is one standard deviation of the field.";
  const expected = ` 95% of new readings should lie from ${lower} to ${withUnits(upper)}.`;
  return [[...lines, `Estimate ${plusMinus(mean, sd)}`], meaning + (isCircular() ? "" : expected)];
}

function seriesOf({ region, rows, at }) {
  const maps = range(run.times.length), circular = isCircular();
  if (!at) {
    const pairs = maps.map((map) => regionMean(map, region));
    return {
      line: pairs.map(([mean]) => mean),
      band: circular ? [] : pairs.map(([mean, sd]) => [mean - 1.96 * sd, mean + 1.96 * sd]),
      note: `The mean over the region${circular ? "" : ", with a band of 1.96 standard deviations"}.`,
      circular,
    };
  }
  rows = rows.filter((row) => !Number.isNaN(rowValue(row)));
  const line = maps.map((map) => estimate("mean", map, at(map).target));
  const keptOut = maps.map((map) => suspectAt(at(map).place)?.maps[map]);
  const where = fields.grid ? " at the nearest node" : "";
  const notes = [
    [rows.length, "Dots are readings."],
    [line.some(Number.isFinite),
      `Blue is the estimate${where}${circular ? "" : ", and its band holds 95% of new readings"}.`],
    [rows.some((row) => rowFlag(row) === SET_ASIDE),
      "Triangles were set aside; one on the edge may be off the scale."],
    [rows.some((row) => rowFlag(row) === EXTREME), "Diamonds were set aside, but may be real."],
    [keptOut.some(Boolean), "Red shading is where the station was kept out."],
  ];
  const note = notes.filter(([applies]) => applies).map(([, words]) => words).join(" ");
  const band = circular ? [] : maps.map((map) => interval(map, at(map).target));
  return { line, band, rows, keptOut, note, circular };
}

function showChosen() {
  const { key, name, at } = state.chosen, [lines, meaning] = readoutOf(state.chosen);
  const parts = lines.map((line) => `${line}.`);
  if (isTimed) parts.unshift(`${run.labels[state.map]}:`);
  byId("series-title").textContent = titleOf(name, at?.(state.map).place);
  byId("readout").replaceChildren(
    ...parts.flatMap((part, i) => [i ? " " : "", element("span", {}, part)]));
  byId("meaning").textContent = meaning;
  byId("chooser").value = key;
  if (byId("chooser").selectedIndex < 0) byId("chooser").value = "";
  if (!lastMap) return;
  const series = seriesOf(state.chosen);
  byId("series-note").textContent = series.note;
  drawChart(byId("series"), series);
}

// The box beside a mouse that rests on a map.
function showTip() {
  const { row, target } = hovering ? under(hovering) : {}, lines = [], tip = byId("tip");
  if (row !== undefined) lines.push(titleOf(rowName(row), rowPlace(row)), readingLine([row]));
  else if (target >= 0) lines.push(titleOf(fields.names?.[target] ?? "", targetPlace(target)));
  const [mean, sd] = estimateAt(target ?? -1);
  if (!Number.isNaN(mean)) lines.push(`Estimate ${plusMinus(mean, sd)}`);
  tip.hidden = !lines.length;
  if (tip.hidden) return;
  tip.textContent = [...(isTimed ? [run.labels[state.map]] : []), ...lines].join("\n");
  tip.style.left = `${Math.min(hovering.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${Math.min(hovering.clientY + 16, innerHeight - tip.offsetHeight)}px`;
}
