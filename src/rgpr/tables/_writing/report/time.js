// The controls of time: play, previous, next, the slider and the date.

let player = null;

function play(on) {
  clearInterval(player);
  player = null;
  byId("play").textContent = on ? "Pause" : "Play";
  // A screen reader would otherwise read out every map.
  byId("readout").ariaLive = on ? "off" : "polite";
  if (!on) return;
  if (state.map === lastMap) show({ map: 0 });
  const next = () => (state.map < lastMap ? show({ map: state.map + 1 }) : play(false));
  player = setInterval(next, clamp(20000 / lastMap, 80, 500));
}

function goTo(map) {
  play(false);
  show({ map: clamp(map, 0, lastMap) });
}

const isEvery = (seconds) => run.times.every((time) => time % seconds === 0);
const [DATE_TYPE, DATE_LENGTH] = !run.dated ? ["number", Infinity]
  : isEvery(86400) ? ["date", 10] : ["datetime-local", isEvery(60) ? 16 : 19];
const dateOf = (map) => mapTime(map).slice(0, DATE_LENGTH);
let isTyping = false;

function showTime() {
  byId("time").value = state.map;
  byId("time").ariaValueText = run.labels[state.map];
  byId("now").textContent = isTimed ? run.labels[state.map] : "";
  byId("now").classList.toggle("alarm", alarmedMaps.has(state.map));
  byId("previous").ariaDisabled = state.map === 0;
  byId("next").ariaDisabled = state.map === lastMap;
  if (!isTyping) byId("date").value = dateOf(state.map);
}

function listenToTime() {
  const date = byId("date"), step = { 10: 1, 16: 60, 19: 1 }[DATE_LENGTH] ?? "any";
  Object.assign(date, { type: DATE_TYPE, step, min: dateOf(0), max: dateOf(lastMap) });
  // A date goes to the nearest map. The box is left alone while it may be half typed.
  date.oninput = () => {
    if (Number.isNaN(date.valueAsNumber)) return;
    isTyping = true;
    goTo(mapNearest(date.valueAsNumber / (run.dated ? 1000 : 1)));
    isTyping = false;
  };
  date.onfocus = () => play(false);
  date.onblur = showTime;
  byId("time").max = lastMap;
  byId("time").oninput = (event) => goTo(Number(event.target.value));
  byId("play").onclick = () => play(player === null);
  byId("previous").onclick = () => goTo(state.map - 1);
  byId("next").onclick = () => goTo(state.map + 1);
  for (const chart of [byId("series"), byId("errors")]) {
    chart.onclick = (event) => goTo(mapAtX(event.offsetX, chart.clientWidth));
  }
  for (const map of alarmedMaps) {
    byId("ticks").appendChild(element("span")).style.left = `${(100 * map) / lastMap}%`;
  }
}
