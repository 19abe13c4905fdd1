// Metadata columns as colours, with their legends. A column is { name, values }, and for groups
// has their `levels`, and the `order` of those that have a colour.

const UNKNOWN_COLOUR = "#cdd2d8";
const FADED_COLOUR = "#cdd2d830";
const OTHER_COLOUR = "#8a929c";
// Dark to light, so that its order survives any colour blindness.
const RAMP = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [240, 220, 30]];

function rampColour(fraction) {
  const place = Math.max(0, Math.min(1, fraction)) * (RAMP.length - 1);
  const stop = Math.min(Math.floor(place), RAMP.length - 2);
  return `rgb(${RAMP[stop].map((start, k) => Math.round(start + (RAMP[stop + 1][k] - start) * (place - stop)))})`;
}

function valueText(column, sample) {
  const value = column.values[sample];
  return column.levels && Number.isFinite(value) ? (column.levels[value] ?? "a rarer group") : rounded(value);
}

function legendEntry(label, colour) {
  const swatch = element("span", "swatch");
  swatch.style.background = colour;
  return element("span", "", swatch, label);
}

// While the reader points at a group in the legend, the other groups fade.
function groupColours(column, palette, redraw) {
  let alone = null;
  const legend = column.order.map((level) => {
    const entry = legendEntry(column.levels[level], palette[level]);
    for (const [kind, shown] of [["pointerenter", level], ["pointerleave", null]]) {
      entry.addEventListener(kind, () => {
        alone = shown;
        redraw?.();
      });
    }
    return entry;
  });
  if (column.levels.length > palette.length) legend.push(legendEntry("other groups", OTHER_COLOUR));
  return { legend, ofValue: (level) => (alone === null || alone === level ? (palette[level] ?? OTHER_COLOUR) : FADED_COLOUR) };
}

function scaleColours(column) {
  const known = column.values.filter(Number.isFinite).sort();
  const trimmed = Math.floor(known.length / 100); // one outlier would flatten the scale
  let [low, high] = [known[trimmed], known[known.length - 1 - trimmed]];
  if (low === high) [low, high] = extent(known);
  const ramp = element("span", "ramp");
  ramp.style.background = `linear-gradient(to right, ${RAMP.map((stop) => `rgb(${stop})`)})`;
  return {
    legend: [element("span", "", rounded(low), ramp, rounded(high))],
    ofValue: (value) => rampColour((value - low) / (high - low || 1)),
  };
}

// Fills the legend, and returns the colour of each sample; or null without a column.
function colourBy(column, palette, legendBox, redraw) {
  legendBox.replaceChildren();
  if (!column) return null;
  const { legend, ofValue } = column.levels ? groupColours(column, palette, redraw) : scaleColours(column);
  if (!column.values.every(Number.isFinite)) legend.push(legendEntry("unknown", UNKNOWN_COLOUR));
  legendBox.append(element("strong", "", column.name), ...legend);
  return (sample) => (Number.isFinite(column.values[sample]) ? ofValue(column.values[sample]) : UNKNOWN_COLOUR);
}
