// The page's data, and small helpers. Names enter the page only as text nodes, never as markup.

const DATA = JSON.parse(document.getElementById("page-data").textContent);
const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, index) => index);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function offer(select, labels, chosen = 0) {
  select.replaceChildren(...labels.map((label) => element("option", {}, label)));
  select.selectedIndex = Math.max(0, Math.min(chosen, labels.length - 1));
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
  chance: (value) =>
    value < 1e-300 ? "< 1e-300" : value < 0.001 ? value.toExponential(0) : value.toPrecision(2),
};
