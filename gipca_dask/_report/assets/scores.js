// The scores: a chart that the reader steers, and series where the samples are ordered, as years are.

const MOST_SERIES = 4;
const MOST_SERIES_GROUPS = 16;
const MOST_MARKED_SAMPLES = 200;

const kindColour = (component, palette) => palette[component.isJoint ? 0 : 1];
const componentAxis = (component) => ({ label: component.label, values: component.scores });

function sampleAxis({ positions, axisName, order }) {
  return positions ? { label: axisName, values: positions } : { label: "sample, in order", values: order, isWhole: true };
}

// Groups stand side by side, their samples spread out so that they can be told apart.
function columnAxis(column) {
  if (!column.levels) return { label: column.name, values: column.values };
  const levels = column.order;
  const names = levels.map((level) => column.levels[level]);
  if (column.levels.length > levels.length) names.push("other groups");
  const values = column.values.map((level, sample) => {
    const place = level >= levels.length ? levels.length : levels.indexOf(level);
    return place < 0 ? NaN : place + 0.6 * (scrambled(sample + 0.5) - 0.5);
  });
  return { label: column.name, names, values };
}

function describeSample(data, components, columns, sample) {
  return [
    data.samples.labels[sample],
    ...[...new Set(components)].filter(Boolean).map(({ label, scores }) => `${label}: ${rounded(scores[sample])}`),
    ...[...new Set(columns)].filter(Boolean).map((column) => `${column.name}: ${valueText(column, sample)}`),
  ];
}

function startSeries(data) {
  if (!data.samples.isSeries) return;
  byId("series").hidden = false;
  const grouping = data.columns.find(({ levels }) => levels?.length > 1 && levels.length <= MOST_SERIES_GROUPS);
  const column = data.columns[data.opening?.column]?.levels ? data.columns[data.opening.column] : grouping;
  const colour = colourBy(column, data.palette, byId("series-key"));
  const telling = data.components.filter((component, place) => place === 0 || component.peaks.length);
  for (const component of (data.components.length > MOST_SERIES ? telling : data.components).slice(0, MOST_SERIES)) {
    const canvas = byId("series-charts").appendChild(element("canvas"));
    canvas.setAttribute("role", "img");
    new Chart(canvas).show({
      title: component.label,
      x: sampleAxis(data.samples),
      y: { label: "score", values: component.scores },
      line: OTHER_COLOUR,
      colour: colour ?? (() => kindColour(component, data.palette)),
      marked: component.peaks,
      describe: (sample) => describeSample(data, [component], [column], sample),
    });
  }
}

function scoreNote(data, drawn, found) {
  const { total, labels } = data.samples;
  const sentences = [`${counted(drawn, "sample")}. Point at one for its label.`];
  if (drawn < labels.length) sentences.push(`${whole(labels.length - drawn)} more have no value on these axes.`);
  if (labels.length < total) {
    sentences.push(
      `To keep this page small it holds ${whole(labels.length)} of the ${whole(total)} samples:`,
      "a random draw, and the extremes of each component.",
    );
  }
  if (found) sentences.push(`The search finds ${counted(found.length, "sample")}.`);
  return sentences.join(" ");
}

function startScores(data) {
  const { components, columns, opening } = data;
  if (!components.length) return showEmpty(byId("scores"));
  const [across, up, colouring, search] = ["score-x", "score-y", "score-colour", "sample-search"].map(byId);
  const chart = new Chart(byId("score-chart"));
  const componentLabels = components.map(({ label }) => label);
  const columnNames = columns.map(({ name }) => name);
  // The choices across are the components, then the samples' own axis, then the metadata.
  const firstColumn = components.length + 1;
  const first = opening?.component ?? 0;
  const pair = components.length > 1 ? [first, first === 0 ? 1 : 0] : [components.length, 0];
  fillSelect(across, [...componentLabels, sampleAxis(data.samples).label, ...columnNames], pair[0]);
  fillSelect(up, componentLabels, pair[1]);
  fillSelect(colouring, ["none", ...columnNames], opening ? opening.column + 1 : 0);

  function update() {
    const [xComponent, yComponent] = [components[across.selectedIndex], components[up.selectedIndex]];
    const [xColumn, column] = [columns[across.selectedIndex - firstColumn], columns[colouring.selectedIndex - 1]];
    const isAlongSamples = !xComponent && !xColumn;
    const found = search.value.trim() ? matching(data.samples.labels, search.value) : null;
    chart.show({
      x: isAlongSamples ? sampleAxis(data.samples) : xColumn ? columnAxis(xColumn) : componentAxis(xComponent),
      y: componentAxis(yComponent),
      line: isAlongSamples && data.samples.isSeries ? OTHER_COLOUR : null,
      colour: colourBy(column, data.palette, byId("score-key"), () => chart.draw()) ?? (() => data.palette[0]),
      marked: found?.slice(0, MOST_MARKED_SAMPLES) ?? yComponent.peaks,
      describe: (sample) => describeSample(data, [xComponent, yComponent], [xColumn, column], sample),
    });
    byId("score-note").textContent = scoreNote(data, chart.points.length, found);
  }

  for (const control of [across, up, colouring, search]) control.addEventListener("input", update);
  byId("metadata")?.addEventListener("click", ({ target: { dataset } }) => {
    if (dataset.column === undefined) return;
    up.selectedIndex = Number(dataset.component);
    across.selectedIndex = firstColumn + Number(dataset.column);
    colouring.selectedIndex = 1 + Number(dataset.column);
    update();
    byId("scores").scrollIntoView();
  });
  update();
}
