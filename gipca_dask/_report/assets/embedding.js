// The embedding, coloured by a metadata column, by the sources that a sample has, or by a component.

function startEmbedding(data) {
  const { embedding, components, columns, opening } = data;
  if (!embedding) return;
  byId("embedding").hidden = false;
  const axes = embedding.axes.map(({ label, values }) => ({ label, values: unpack(values) }));
  const patterns = { ...embedding.patterns, values: unpack(embedding.patterns.values) };
  const choices = [...columns, patterns, ...components.map(({ label, scores }) => ({ name: label, values: scores }))];
  const [across, up, colouring] = ["embedding-x", "embedding-y", "embedding-colour"].map(byId);
  const chart = new Chart(byId("embedding-chart"));
  for (const [place, select] of [across, up].entries()) fillSelect(select, axes.map(({ label }) => label), place);
  fillSelect(colouring, choices.map(({ name }) => name), opening?.column ?? columns.length);

  function update() {
    const column = choices[colouring.selectedIndex];
    chart.show({
      x: axes[across.selectedIndex],
      y: axes[up.selectedIndex],
      colour: colourBy(column, data.palette, byId("embedding-key"), () => chart.draw()),
      describe: (sample) => describeSample(data, [], [column], sample),
    });
  }

  for (const control of [across, up, colouring]) control.addEventListener("input", update);
  update();
}
