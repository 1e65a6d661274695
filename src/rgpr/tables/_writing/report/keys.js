// The colour scales, their keys, and the legend of the marks.

// The ends of a colour scale, which a few extreme values do not stretch.
function robustRange(layer) {
  const total = run.times.length * targetCount, count = Math.min(total, 40000), sample = [];
  for (let i = 0; i < count; i++) {
    const at = total > count ? Math.floor(((i * 0.6180339887) % 1) * total) : i;
    const value = estimate(layer, Math.floor(at / targetCount), at % targetCount);
    if (!Number.isNaN(value)) sample.push(value);
  }
  const sorted = Float64Array.from(sample).sort();
  return [0.003, 0.997].map((q) => sorted[Math.round(q * (sorted.length - 1))]);
}

const robustRanges = new Map();

function coloursOf(layer) {
  if (layer === "mean" && isCircular()) {
    return { palette: run.palettes.direction, low: 0, high: 360 };
  }
  const key = `${layer} ${state.value}`, palette = run.palettes[layer];
  if (!robustRanges.has(key)) robustRanges.set(key, robustRange(layer));
  const [low, high] = byId("own-scale").checked ? extent(layer, state.map) : robustRanges.get(key);
  if (!Number.isFinite(low + high)) return { palette, low: 0, high: 1 };
  return { palette, low, high: high > low ? high : low + (Math.abs(low) || 1) };
}

function colourOf(value, { palette, low, high }) {
  return palette[clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255)];
}

const cssColour = (value, colours) => `rgb(${colourOf(value, colours).slice(0, 3)})`;

// Does any estimate or reading that these colours stand for lie below them, and any above?
function clipping(layer, { low, high }) {
  const maps = byId("own-scale").checked ? [state.map] : range(run.times.length);
  const rows = layer === "mean" && byId("dots").checked ? rowsOf(state.map) : [];
  const values = [...maps.flatMap((map) => extent(layer, map)), ...rows.map(rowValue)];
  const slack = (high - low) / 510;
  return [values.some((value) => value < low - slack), values.some((value) => value > high + slack)];
}

// An end that is clipped has an arrowhead, and the note says how far this map goes.
function drawKey(layer, colours) {
  const { pen, width } = surface(byId(`${layer}-key`)), { palette, low, high } = colours;
  const left = 16, length = width - 2 * left - (run.units ? pen.measureText(run.units).width : 0);
  palette.forEach((colour, i) => {
    pen.fillStyle = `rgb(${colour.slice(0, 3)})`;
    pen.fillRect(left + (length * i) / 256, 2, length / 256 + 1, 10);
  });
  const isClipped = layer === "mean" && isCircular() ? [] : clipping(layer, colours);
  [[left - 1, -11, low], [left + length + 2, 11, high]].forEach(([x, reach, value], end) => {
    if (!isClipped[end]) return;
    stroke(pen, [[x, 1], [x + reach, 7], [x, 13], [x, 1]], theme("quiet"));
    pen.fillStyle = cssColour(value, colours);
    pen.fill();
  });
  for (const { at, text } of roundTicks(low, high, length / 80)) {
    const x = left + (length * (at - low)) / (high - low);
    stroke(pen, [[x, 12], [x, 16]], theme("quiet"));
    write(pen, text, x, 25, "center");
  }
  write(pen, run.units ?? "", width, 8, "right");

  const [least, most] = extent(layer, state.map), text = (value) => number(value, (high - low) / 10);
  const ends = [`below ${text(low)}`, `above ${text(high)}`].filter((_, end) => isClipped[end]);
  byId(`${layer}-note`).textContent = [
    Number.isNaN(least) ? "This map is blank."
      : `This map runs from ${text(least)} to ${withUnits(text(most))}.`,
    ...(ends.length ? [`Colours are clipped ${ends.join(" and ")}.`] : []),
  ].join(" ");
}

// It lists the marks that any map has, so that it keeps its size from one to the next.
function showLegend() {
  const flags = rowsOf(state.map).filter((row) => rowFlag(row) && !isKeptOut(row, state.map))
    .map(rowFlag);
  const count = (flag) => flags.filter((each) => each === flag).length;
  const suspects = run.suspects.filter((suspect) => suspect.maps[state.map]).length;
  const extremes = readings.extremeCounts[state.value];
  const entries = [
    [true, "Chosen", (pen, at) => MARKS.chosen(pen, at, 0.6)],
    [readings.setAsideCounts[state.value] > extremes, `Set aside: ${count(SET_ASIDE)}`,
      MARKS[SET_ASIDE]],
    [extremes, `Set aside, may be real: ${count(EXTREME)}`, MARKS[EXTREME]],
    [run.suspects.length, `Suspect, kept out: ${suspects}`, MARKS.suspect],
    [run.alarms.length, "Alarm", (pen, at) => haloed(pen, polygon(at, 7, 24), RED)],
    [run.outlines.regions?.length, "Region",
      (pen, [x, y]) => stroke(pen, [[x - 9, y], [x + 9, y]], theme("ink"), 1.4, [5, 3])],
  ];
  byId("legend").replaceChildren();
  for (const [, words, draw] of entries.filter(([applies]) => applies)) {
    const icon = element("canvas");
    byId("legend").append(element("li", {}, icon, words));
    draw(surface(icon).pen, [11, 11]);
  }
}
