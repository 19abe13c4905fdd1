// Small helpers. Labels only ever enter the page as text nodes.

const byId = (id) => document.getElementById(id);

function element(name, className, ...children) {
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function fillSelect(select, labels, chosen = 0) {
  select.replaceChildren(...labels.map((label) => element("option", "", label)));
  select.selectedIndex = chosen;
}

function showEmpty(section) {
  section.querySelector(".empty").hidden = false;
  section.querySelector(".panel").hidden = true;
}

function unpack(base64) {
  return new Float32Array(Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0)).buffer);
}

const indices = (length) => Array.from({ length }, (_, index) => index);
const whole = (count) => count.toLocaleString("en-US");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function rounded(value) {
  if (!Number.isFinite(value)) return "unknown";
  return String(Math.abs(value) >= 1000 ? Math.round(value) : Number(value.toPrecision(3)));
}

// The positions of the labels that contain the query, whatever its case.
function matching(labels, query) {
  const wanted = query.trim().toLowerCase();
  return indices(labels.length).filter((index) => labels[index].toLowerCase().includes(wanted));
}

// Fixed pseudo-random numbers from 0 to 1, so that a page looks the same on every visit.
function scrambled(index) {
  const wave = Math.sin(index * 12.9898 + 1) * 43758.5453;
  return wave - Math.floor(wave);
}

function showTooltip(lines, event) {
  const tooltip = byId("tooltip");
  tooltip.hidden = !lines;
  if (!lines) return;
  tooltip.replaceChildren(...lines.map((line) => element("div", "", line)));
  tooltip.style.left = "0";
  const { width, height } = tooltip.getBoundingClientRect();
  const fitsRight = event.clientX + width + 30 < innerWidth;
  tooltip.style.left = `${Math.max(0, event.clientX + (fitsRight ? 14 : -14 - width))}px`;
  tooltip.style.top = `${Math.min(event.clientY + 14, innerHeight - height - 4)}px`;
}
