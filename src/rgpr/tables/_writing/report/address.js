// The time, value and place on show are kept in the page's address, for a reload or a link.

// Browsers limit how often an address may change, so a long burst is slowed down.
let recentChanges = 0, postponed;

function writeAddress() {
  const parts = { time: mapTime(state.map), value: run.values[state.value], at: state.chosen.key };
  const hash = `#${new URLSearchParams(parts)}`;
  postponed = undefined;
  if (hash === location.hash) return;
  recentChanges++;
  setTimeout(() => recentChanges--, 30000);
  try {
    history.replaceState(null, "", hash);
  } catch {
    // A preview in a sandboxed frame has no address of its own.
  }
}

function remember() {
  if (recentChanges < 40) writeAddress();
  else postponed ??= setTimeout(writeAddress, 600);
}

// Whatever the address names that this report has.
function remembered() {
  const parts = new URLSearchParams(location.hash.slice(1));
  const found = {
    map: range(lastMap + 1).find((map) => mapTime(map) === parts.get("time")),
    value: range(run.values.length).find((i) => run.values[i] === parts.get("value")),
    chosen: choiceOf(parts.get("at") ?? ""),
  };
  return Object.fromEntries(Object.entries(found).filter(([, each]) => each !== undefined));
}
