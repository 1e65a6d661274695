// The page's heading, and its lists of findings and choices.

const MOST_LISTED = 300;
const NONE = run.monitored ? "None" : "Not looked for, with --policy fixed";
const link = (text, onclick) => element("button", { type: "button", onclick }, text);
const more = (count) => (count ? [[`and ${count.toLocaleString("en")} more`]] : []);

function fillTable(id, rows, otherwise) {
  const line = (cells) => element("tr", {}, ...cells.map((cell) => element(
    "td", { colSpan: cells.length > 1 ? 1 : 3 }, ...(cell instanceof Node ? [cell] : unbroken(cell)),
  )));
  byId(id).replaceChildren(...(rows.length ? rows : [[otherwise]]).map(line));
}

function showFigures() {
  const [rmse, baseline, coverage] = run.scores[state.value];
  const meanings = { persistence: "by the previous reading", usual: "by the usual value" };
  const baselines = Object.entries(run.baselines[state.value]).map(([name, [theirs, ours]]) =>
    [withUnits(number(theirs)), `${meanings[name]}, against ${number(ours)}`]);
  const figures = rmse === null ? [] : [
    [withUnits(number(rmse)), "forecast RMSE"],
    [withUnits(number(baseline)), "by the mean alone"],
    ...baselines,
    [`${(100 * coverage).toFixed(1)}%`, "in the 95% interval"],
  ];
  if (run.monitored) {
    if (lastMap) figures.push([String(run.alarmCount), run.alarmCount === 1 ? "alarm" : "alarms"]);
    figures.push([readings.setAsideCounts[state.value].toLocaleString("en"), "set aside"]);
  }
  byId("figures").replaceChildren(...figures.map(([figure, meaning]) =>
    element("div", {}, element("b", {}, figure), element("span", { className: "quiet" }, meaning))));
  byId("title").textContent = run.values[state.value];
  byId("verdict").textContent = run.diagnoses[state.value].verdict;
  byId("variogram").src = `data:image/svg+xml;base64,${run.diagnoses[state.value].picture}`;
}

function showSetAside() {
  const count = readings.setAsideCounts[state.value], extremes = readings.extremeCounts[state.value];
  const rows = range(readings.time.length).filter(rowFlag).slice(-MOST_LISTED).reverse();
  const lines = rows.map((row) => {
    const map = mapOfRow(row), name = titleOf(rowName(row), rowPlace(row));
    const why = isKeptOut(row, map) ? ", a suspect's"
      : rowFlag(row) === EXTREME ? ", may be real" : "";
    const when = isTimed ? [timeText(readings.time[row])] : [];
    return [...when, link(name, () => visit(map, station(row))), readingText(row) + why];
  });
  const real = ` ${extremes.toLocaleString("en")} may be real, so the intervals there admit them.`;
  byId("set-aside-count").textContent =
    (count ? `${counted(count, "reading")}.` : "") + (extremes ? real : "");
  fillTable("set-aside", [...lines, ...more(count - lines.length)], NONE);
}

function showLists() {
  const span = isTimed ? `, ${[...new Set([run.labels[0], run.labels.at(-1)])].join(" to ")}` : "";
  const size = `${counted(run.mapCount, "map")} from ${counted(readings.count, "reading")}`;
  document.title = run.values.join(", ") + span;
  byId("subtitle").append(
    ...unbroken([`${size}${span}${run.dated ? " (UTC)" : ""}.`, ...run.remarks].join(" ")));
  const alarms = run.alarms.map(({ map, when, where }) => [link(when, () => visit(map)), where]);
  fillTable("alarms", [...more(run.alarmCount - alarms.length), ...alarms], NONE);
  const suspects = run.suspects.map(({ name, place, maps, count, when }) => [
    link(name, () => visit(maps.indexOf(1), choiceOf(`reading ${place.join(" ")}`)
      ?? choiceOf(`place ${place.join(" ")}`))),
    `kept out of ${counted(count, "map")}, ${when}`,
  ]);
  fillTable("suspects", [...suspects, ...more(run.suspectCount - suspects.length)], NONE);
  for (const id of ["alarms", "suspects"]) {
    byId(id).closest("section").hidden = !lastMap && !run[id].length;
  }
  fillTable("skipped", run.skipped.map((note) => [note]), "None");
  fillTable("choices", run.choices);
}
