// Files that the reader takes out of the page.

function save(name, href) {
  element("a", { href, download: name.replace(/[^\p{L}\p{N}._-]+/gu, "_") }).click();
}

// As in the exported tables, text that a spreadsheet would run gets an apostrophe.
function csvField(value) {
  if (typeof value !== "string") return value ?? "NA";
  const text = /^(\s*[=+@-]|[\t\r])/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function saveTable(name, columns, rows) {
  const spread = (cells, ofComponent) =>
    cells.flatMap((value, at) => (columns[at].kind === "component" ? ofComponent(value) : [value]));
  const lines = [
    spread(columns.map(({ title }) => title), (title) => [title, "Name", "Caution"]),
    ...rows.map((row) => spread(row, (component) => [component.short, component.name, component.caution])),
  ];
  const text = lines.map((line) => `${line.map(csvField).join(",")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv;charset=utf-8" }));
  save(`${name}.csv`, href);
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Away from the page a figure needs its title. A PNG has three pixels for each one on the screen.
async function saveFigure(chart, format) {
  const { data, layout, about } = chart;
  const title = { text: literal(about.title), font: { size: 13 }, x: 0.01, y: 1, yanchor: "top", pad: { t: 12 } };
  const margin = { ...layout.margin, t: layout.margin.t + about.headroom };
  const size = { width: Math.max(layout.width, 7.5 * about.title.length), height: layout.height + 40 };
  const figure = { data, layout: { ...layout, ...size, title, margin } };
  save(`${about.file}.${format}`, await Plotly.toImage(figure, { format, ...size, scale: format === "png" ? 3 : 1 }));
}
