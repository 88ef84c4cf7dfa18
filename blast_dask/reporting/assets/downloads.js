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

const RECURS = new Map([[true, "yes"], [false, "no"]]);

function saveTable(name, columns, rows) {
  const spread = (cells, ofComponent) =>
    cells.flatMap((value, at) => (columns[at].kind === "component" ? ofComponent(value) : [value]));
  const lines = [
    spread(columns.map(({ title }) => title), (title) => [title, "Name", "Caution", "Recurs"]),
    ...rows.map((row) => spread(row, (component) => [component.short, component.name, component.caution, RECURS.get(component.recurs)])),
  ];
  // Excel reads UTF-8 only after a byte order mark.
  const text = "\ufeff" + lines.map((line) => `${line.map(csvField).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv;charset=utf-8" }));
  save(`${name}.csv`, href);
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function wrapped(text, most) {
  const lines = [];
  for (const word of text.split(" ").filter(Boolean)) {
    if (lines.length && lines.at(-1).length + word.length < most) lines[lines.length - 1] += ` ${word}`;
    else lines.push(word);
  }
  return lines;
}

// Away from the page a figure needs its title and note. A PNG has three pixels for each on screen.
async function saveFigure(chart, format) {
  const { data, layout, about } = chart;
  const width = Math.max(layout.width, 7.5 * about.title.length);
  const note = wrapped(about.note, width / 6.8);
  const title = {
    text: literal(about.title), font: { size: 13 }, x: 0.01, y: 1, yanchor: "top", pad: { t: 12 },
    subtitle: { text: note.map(literal).join("<br>"), font: { size: 11, color: "#5f6b76" } },
  };
  const above = chart.querySelector(".nsewdrag").y.baseVal.value;
  const added = 35 + 16 * note.length;
  const margin = { ...layout.margin, t: above + added };
  const size = { width, height: layout.height + added };
  const figure = { data, layout: { ...layout, ...size, title, margin } };
  save(`${about.file}.${format}`, await Plotly.toImage(figure, { format, ...size, scale: format === "png" ? 3 : 1 }));
}
