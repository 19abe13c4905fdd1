// Reads the embedded data and starts each section.

function readData() {
  const data = JSON.parse(byId("data").textContent);
  data.samples.order = unpack(data.samples.order);
  data.samples.positions &&= unpack(data.samples.positions);
  for (const component of data.components) component.scores = unpack(component.scores);
  for (const column of data.columns) column.values = unpack(column.values);
  return data;
}

function startHistory({ history: { sweeps, values }, palette }) {
  const canvas = byId("history-chart");
  canvas.hidden = sweeps.length < 2;
  new Chart(canvas).show({
    x: { label: "sweep", values: sweeps, isWhole: true },
    y: { label: "objective", values },
    line: palette[0],
    colour: () => palette[0],
    describe: (i) => [`sweep ${sweeps[i]}`, `objective: ${whole(values[i])}`],
  });
}

const reportData = readData();
for (const start of [startEmbedding, startSeries, startScores, startLoadings, startHistory]) start(reportData);
addEventListener("scroll", () => showTooltip(null));
