// Shows the state on every part of the page, and starts it.

function show(changes = {}) {
  Object.assign(state, changes);
  if ("value" in changes) {
    byId("value").selectedIndex = state.value;
    showFigures();
    showSetAside();
  }
  showTime();
  for (const layer of ["mean", "sd"]) {
    const colours = coloursOf(layer);
    byId(layer).classList.toggle("zoomed", state.zoom > 1);
    drawMap(layer, colours);
    drawKey(layer, colours);
  }
  showLegend();
  showChosen();
  showTip();
  const errors = run.times.map((_, map) => run.errors[map * run.values.length + state.value]);
  if (lastMap) drawChart(byId("errors"), { line: errors, floor: 0 });
  if ("ready" in document.body.dataset) remember();
}

// Scrolls no further than it must. Where both do not fit, the later one wins.
function reveal(...ids) {
  const top = document.querySelector("nav").offsetHeight + 12;
  let shift = 0;
  for (const id of ids) {
    const box = byId(id).getBoundingClientRect();
    shift = Math.min(Math.max(shift, box.bottom + 6 - innerHeight), box.top - top);
  }
  scrollBy(0, shift);
}

function choose(chosen) {
  const place = chosen.at?.(state.map).place;
  play(false);
  show({ chosen, centre: place && !isInView(place, byId("mean")) ? place : state.centre });
  reveal(...(lastMap ? ["series"] : []), "numbers");
}

// Goes to an entry of a list.
function visit(map, chosen) {
  Object.assign(state, { map, zoom: 1 });
  reveal("mean");
  if (chosen) choose(chosen);
  else goTo(map);
}

function listen() {
  byId("value").append(...run.values.map((name) => element("option", {}, name)));
  byId("value").hidden = run.values.length < 2;
  byId("value").onchange = (event) => show({ value: event.target.selectedIndex });
  byId("chooser").onchange = (event) => choose(choiceOf(event.target.value));
  byId("zoom-in").onclick = zoomIn;
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("dots").onchange = byId("own-scale").onchange = window.onresize = () => show();
  matchMedia("(prefers-color-scheme: dark)").onchange = () => show();
  window.onhashchange = () => show(remembered());
  document.onkeydown = onKey;
  for (const id of ["mean", "sd"]) listenToMap(byId(id));
  if (lastMap) listenToTime();
}

// The page opens on the last map that has readings, and on the station nearest its middle.
const opening = readings.ends.indexOf(readings.ends.at(-1));
const middle = [(WEST + EAST) / 2, (SOUTH + NORTH) / 2];
const central = fields.grid ? nearest(rowsOf(opening), rowPlace, middle, Infinity) : undefined;
document.body.classList.toggle("survey", !lastMap);
document.querySelector("nav").hidden = !lastMap && run.values.length < 2;
byId("licences").hidden = !byId("licence-texts").textContent;
showLists();
fillChooser();
listen();
show({
  map: opening, value: 0, chosen: central === undefined ? point(0) : station(central),
  ...remembered(),
});
document.body.dataset.ready = "";
