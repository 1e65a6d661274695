// The mouse, fingers and keys: choosing a place, zooming and panning.

// The last event of a mouse that is over a map.
let hovering = null;

function placeUnder({ target: canvas, clientX, clientY }) {
  const { left, top } = canvas.getBoundingClientRect();
  return projection(canvas).toPlace([clientX - left, clientY - top]);
}

// What lies within some pixels of a pointer: a reading of this map, and a target.
function under(event, pixelCount = 9) {
  const place = placeUnder(event), reach = pixelCount / projection(event.target).scale;
  if (!isInView(place, event.target)) return {};
  const row = nearest(byId("dots").checked ? rowsOf(state.map) : [], rowPlace, place, reach);
  return { row, target: row === undefined ? targetAt(place, reach) : targetAt(rowPlace(row)) };
}

function zoom(factor, centre = projection(byId("mean")).centre) {
  show({ zoom: clamp(state.zoom * factor, 1, 64), centre });
}

// The first step in goes to the chosen place, and later ones keep to where the map was panned.
const zoomIn = () => zoom(2, state.zoom === 1 ? state.chosen.at?.(state.map).place : undefined);

function listenToMap(canvas) {
  const pressed = new Map();
  let dragged = 0, reach, clicked;
  canvas.onpointerdown = (event) => {
    if (event.isPrimary) pressed.clear();
    dragged = pressed.size ? Infinity : 0;
    reach = event.pointerType === "touch" ? 16 : 9;
    pressed.set(event.pointerId, event);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onlostpointercapture = (event) => pressed.delete(event.pointerId);
  canvas.onpointerleave = () => {
    hovering = null;
    showTip();
  };
  canvas.onpointermove = (event) => {
    const before = pressed.get(event.pointerId);
    hovering = event.pointerType === "touch" ? null : event;
    if (!before || (state.zoom === 1 && pressed.size === 1)) return showTip();
    const other = [...pressed.values()].find((each) => each !== before);
    const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
    const [from, to] = [before, event].map(placeUnder);
    const centre = projection(canvas).centre
      .map((at, axis) => at + (from[axis] - to[axis]) / pressed.size);
    dragged += apart(before, event);
    pressed.set(event.pointerId, event);
    zoom(other ? (apart(event, other) || 1) / (apart(before, other) || 1) : 1, centre);
  };
  // The page may scroll after a first click, so the second of a double click is not looked at.
  canvas.onclick = (event) => {
    if (dragged > reach / 2 || (event.detail > 1 && event.pointerType !== "touch")) return;
    const { row, target } = under(event, reach);
    clicked = placeUnder(event);
    if (row !== undefined) choose(station(row));
    else if (target >= 0) choose(point(target));
  };
  canvas.ondblclick = () => zoom(2, clicked);
}

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

function onKey(event) {
  const { key, target } = event, arrow = ARROWS[key];
  if (event.altKey || event.ctrlKey || event.metaKey || target.matches("select, #date")) return;
  if (arrow && event.shiftKey) choose(neighbour(arrow));
  else if (arrow?.[0] && lastMap && target.id !== "time") goTo(state.map + arrow[0]);
  else if (key === "+" || key === "=") zoomIn();
  else if (key === "-") zoom(0.5);
  else return;
  event.preventDefault();
}
