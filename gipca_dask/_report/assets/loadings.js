// The weights: the largest as a list that can be searched, and all of them in the features' order.

const LISTED_FEATURES = 20;

function loadingRow(label, value, [low, high], colour) {
  const bar = element("div", "loading-bar");
  const span = (high - low || 1) / 100;
  Object.assign(bar.style, {
    background: colour,
    marginLeft: `${(Math.min(value, 0) - low) / span}%`,
    width: `${Math.abs(value) / span}%`,
  });
  const name = Object.assign(element("th", "", label), { title: label, scope: "row" });
  return element("tr", "", name, element("td", "", bar), element("td", "", value.toFixed(2)));
}

function loadingNote(source, listed, found, isSearch) {
  const pool = isSearch ? `${counted(found, "feature")} that the search finds` : counted(source.total, "feature");
  const sentences = [found ? `Listed by size: ${whole(listed)} of ${pool}.` : "The search finds no feature."];
  if (source.labels.length < source.total) {
    sentences.push(
      `To keep this page small it holds, and searches, ${whole(source.labels.length)} of the`,
      `${whole(source.total)} features: those with the largest weights.`,
    );
  }
  sentences.push("A weight says how closely a feature follows the component, from −1 to 1, as a correlation does.");
  return sentences.join(" ");
}

function startLoadings(data) {
  const sources = data.sources.filter(({ loadings }) => loadings.length);
  if (!sources.length) return showEmpty(byId("loadings"));
  const [sourceChoice, componentChoice, search] = ["loading-source", "loading-component", "loading-search"].map(byId);
  const chart = new Chart(byId("loading-chart"));
  let component = null;

  function update() {
    const source = sources[sourceChoice.selectedIndex];
    const chosen = source.loadings[componentChoice.selectedIndex];
    const values = unpack(chosen.values);
    component = chosen.component;
    const colour = kindColour(data.components[component], data.palette);
    const isSearch = search.value.trim() !== "";
    const found = matching(source.labels, search.value).sort((a, b) => Math.abs(values[b]) - Math.abs(values[a]));
    const listed = found.slice(0, LISTED_FEATURES);
    const range = extent([0, ...extent(values)]);
    byId("loading-rows").replaceChildren(...listed.map((i) => loadingRow(source.labels[i], values[i], range, colour)));
    byId("loading-note").textContent = loadingNote(source, listed.length, found.length, isSearch);
    chart.show({
      x: { label: source.isNumeric ? "feature" : "feature, in order", values: unpack(source.positions), isWhole: !source.isNumeric },
      y: { label: "weight", values },
      colour: () => colour,
      marked: isSearch ? listed : [],
      describe: (i) => [source.labels[i], `weight: ${rounded(values[i])}`],
    });
  }

  function changeSource() {
    const offered = sources[sourceChoice.selectedIndex].loadings.map((loading) => loading.component);
    const labels = offered.map((place) => data.components[place].label);
    fillSelect(componentChoice, labels, Math.max(0, offered.indexOf(component)));
    update();
  }

  fillSelect(sourceChoice, sources.map(({ name }) => name));
  sourceChoice.addEventListener("input", changeSource);
  for (const control of [componentChoice, search]) control.addEventListener("input", update);
  changeSource();
}
