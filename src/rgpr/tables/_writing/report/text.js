// Numbers, places and times in words. Whatever came from the user is set as text, never as markup.

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Some text, as nodes in which no line ends within a flag or a date.
const unbroken = (text) => text.split(/(--[a-z-]{2,20}|\d{4}-\d\d-\d\d)/)
  .map((part, i) => (i % 2 ? element("span", { className: "unbroken" }, part) : part));

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// With enough digits to show a change of `step`, or else three.
function number(value, step) {
  if (!Number.isFinite(value)) return "–";
  const more = step > 0 && value ? Math.floor(Math.log10(Math.abs(value) / step)) + 2 : 3;
  return String(Number(value.toPrecision(clamp(more, 1, 12))));
}

const withUnits = (text) => (run.units ? `${text} ${run.units}` : text);

const readingText = (row) => withUnits(String(Number(rowValue(row).toPrecision(7))));
const plusMinus = (mean, sd) => withUnits(`${number(mean, sd)} ± ${number(sd, sd)}`);

// An x or a y, for `axis` 0 or 1.
function coordinateText(value, axis, decimals = 3) {
  if (!run.geographic) return String(Number(value.toPrecision(7)));
  const angle = axis ? value : ((((value + 180) % 360) + 360) % 360) - 180;
  const size = Number(Math.abs(angle).toFixed(decimals));
  return `${size}°${size % 180 ? ["EW", "NS"][axis][+(angle < 0)] : ""}`;
}

function placeText(place) {
  const [x, y] = place.map((value, axis) => coordinateText(value, axis));
  return run.geographic ? `${y} ${x}` : `x ${x}, y ${y}`;
}

// A map's label, less any note that it is a forecast.
const mapTime = (map) => run.labels[map].split(" ")[0];

function timeText(time) {
  const map = run.times.indexOf(time);
  if (map >= 0) return mapTime(map);
  return run.dated ? new Date(1000 * time).toISOString().slice(0, 19) : String(time);
}

// What became of a reading of this map, or nothing if it was used.
function fateText(row, map) {
  if (!rowFlag(row)) return "";
  if (isKeptOut(row, map)) return "set aside: a suspect";
  return rowFlag(row) === EXTREME ? "set aside, but may be real" : "set aside";
}
