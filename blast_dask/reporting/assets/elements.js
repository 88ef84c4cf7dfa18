// The page's data, and small helpers. Names enter the page only as text nodes, never as markup.

const DATA = JSON.parse(document.getElementById("page-data").textContent);
const [SAMPLES, SCORE] = DATA.are_cells ? ["cells", "Usage"] : ["samples", "Score"];
const { one: STUDY, many: STUDIES } = DATA.study;
const capital = (text) => text[0].toUpperCase() + text.slice(1);
// The grouping "study" is shown under the user's own word for it.
const groupingName = (name) => (name === "study" ? STUDY : name);
const studyName = (name) => (/^\d+$/.test(name) ? `${STUDY} ${name}` : name);
const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const isPrinting = () => document.documentElement.classList.contains("printing");

// Every program or factor, by the word that stands for it in links.
const COMPONENTS = new Map();
for (const set of DATA.sets) {
  set.components = set.labels.map((label, at) => {
    const short = set.study === null ? String(label.number) : `${label.number} of ${set.study}`;
    const own = { ...label, set, at, short, id: `${set.address}-${label.number}`, order: COMPONENTS.size };
    COMPONENTS.set(own.id, own);
    return own;
  });
}
// Those that recur come first, and of those the ones without a caution.
const byTrust = (components) => components.toSorted((a, b) => (a.recurs === false) - (b.recurs === false) || Boolean(a.caution) - Boolean(b.caution));
const cautionOf = ({ caution }) => (caution ? ` (caution: ${caution})` : "");
const labelOf = (component, most = 80) => `${component.short}: ${cutOff(component.name, most)}${cautionOf(component)}`;
const titleOf = (component, most) => `${component.set.noun} ${labelOf(component, most)}`;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A box that scrolls sideways if it must, and then says so.
function scroller(content) {
  const box = element("div", { className: "scroll" }, content);
  const cue = element("p", { className: "cue", hidden: true }, "Scroll sideways for more →");
  const watcher = new ResizeObserver(() => (cue.hidden = box.scrollWidth <= box.clientWidth + 1));
  [box, content].forEach((each) => watcher.observe(each));
  return [cue, box];
}

function shortened(text, most) {
  return text.length <= most ? text : `${text.slice(0, most - 7)}…${text.slice(-6)}`;
}

function cutOff(text, most) {
  return text.length <= most ? text : `${text.slice(0, most - 1)}…`;
}

const FORMATS = {
  count: (value) => value.toLocaleString("en"),
  number: (value) => (Math.abs(value) < 0.1 && value ? value.toPrecision(2) : value.toFixed(2)),
  percent: (value) => `${(100 * value).toFixed(value < 0.001 ? 2 : 1)}%`,
  rate: (value) => (value <= 1e-16 ? "≤ 1e-16" : FORMATS.chance(value)),
  chance: (value) =>
    value < 1e-300 ? "< 1e-300" : value < 0.001 ? value.toExponential(0) : value.toPrecision(2),
};
