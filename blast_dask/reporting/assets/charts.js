// What all charts share. They are drawn by Plotly.

const COLORS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#8c6d31", "#222222", "#a3b51f"];
const GREY = "#c4c8cc";
const [RISING, FALLING] = [COLORS[4], COLORS[0]];
const STATUSES = [["active", COLORS[0]], ["unsure", COLORS[1]], ["absent", GREY]];
const FONT = "system-ui, Helvetica, Arial, sans-serif";
const fontSize = () => (isPrinting() ? 11 : 12);
const TOP_LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant", traceorder: "normal" };

// Plotly reads tags, entities and %{…} in its labels.
function literal(text) {
  return String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

const colorOf = (position) => COLORS[position] ?? GREY;
const roomFor = (id) => byId(id).closest("figure").clientWidth;
const isNarrow = (id) => roomFor(id) < 560;

// Rows are placed by number, so that names that repeat or look like numbers or dates stay apart.
function namedAxis(names, most = 26) {
  return {
    tickvals: range(names.length), ticktext: names.map((name) => literal(shortened(name, most))),
    range: [names.length - 0.5, -0.5], showgrid: false, zeroline: false, fixedrange: true, ticklabelstandoff: 5,
  };
}

function textWidth(text) {
  const pen = (textWidth.pen ??= element("canvas").getContext("2d"));
  pen.font = `${fontSize()}px ${FONT}`;
  return pen.measureText(text).width;
}

// The layout of a grid whose rows are programs and whose columns are named above it. Plotly makes no
// room for a slanted label at the right, so all margins are measured here.
function gridLayout(id, programs, names, { narrowest, widest, below = 10 }) {
  const rows = programs.map((each) => (isNarrow(id) ? `${each.short}: ${cutOff(each.name, 14)}${each.caution && " (!)"}` : labelOf(each, 36)));
  const widths = names.map((name) => textWidth(shortened(name, 22)));
  const [left, longest] = [Math.max(...rows.map(textWidth)) + 14, Math.max(...widths)];
  const isLevel = (longest + 8) * names.length <= roomFor(id) - left - 12;
  const angle = isLevel ? 0 : isPrinting() && names.length > 20 ? -90 : -45;
  const slant = angle === -45 ? Math.SQRT1_2 : 0;
  const right = 10 + Math.max(0, ...widths.map((width, at) => slant * width - (names.length - at - 0.5) * narrowest));
  const top = isLevel ? 28 : 24 + (slant || 1) * longest;
  const width = (column) => left + right + column * names.length;
  return {
    room: { least: width(narrowest), most: width(Math.max(widest, isLevel ? longest + 8 : 0)) },
    layout: {
      height: top + below + 12 + 20 * rows.length, margin: { l: left, r: right, t: top, b: below },
      xaxis: { ...namedAxis(names, 22), range: [-0.5, names.length - 0.5], side: "top", ticks: "", tickangle: angle, automargin: false },
      yaxis: { ...namedAxis(rows, 200), ticks: "", automargin: false },
    },
  };
}

// Give each chart a caption, buttons to save it, and a box in which it can scroll.
function frameCharts() {
  for (const chart of document.querySelectorAll(".chart")) {
    const buttons = ["svg", "png"].map((format) =>
      element("button", { className: "save", onclick: () => saveFigure(chart, format) }, format.toUpperCase()));
    const figure = element("figure", {}, element("div", { className: "bar" }, element("figcaption"), ...buttons));
    chart.replaceWith(figure);
    figure.append(...scroller(chart));
  }
}

// It takes the room that there is, between `least` and `most` pixels. It may be `of` one component.
function draw(id, { caption, note = "", of = null, least = 0, most = Infinity }, traces, { xaxis, yaxis, ...layout }) {
  const chart = byId(id);
  const axis = { automargin: true, ticklabeloverflow: "allow", gridcolor: "#eef0f2", zerolinecolor: GREY };
  const titled = (own = {}) => ({ ...axis, ...own, title: { text: own.title ?? "", standoff: 8 } });
  const width = Math.min(most, Math.max(isPrinting() ? 0 : least, roomFor(id) - 2));
  chart.closest("figure").querySelector("figcaption").replaceChildren(element("b", {}, caption), note && `. ${note}`);
  chart.about = { title: of ? `${titleOf(of)}${of.recurs === false ? ", which does not recur" : ""}. ${caption}` : caption, file: of ? `${of.id}-${id}` : id, note };
  Object.assign(chart.style, { width: `${width}px`, height: `${layout.height}px` });
  return Plotly.react(
    id,
    traces.map((trace) => ({ hoverinfo: trace.hovertext ? "text" : "skip", ...trace })),
    {
      font: { family: FONT, size: fontSize(), color: "#1f2933" },
      margin: { l: 10, r: 10, t: 10, b: 10 }, hovermode: "closest", dragmode: false,
      hoverlabel: { bgcolor: "white", align: "left" }, showlegend: false,
      xaxis: titled(xaxis), yaxis: titled(yaxis), width, ...layout,
    },
    { displayModeBar: false },
  );
}

// A click on a row of the chart leads to that row's component.
function linkRows(id, components) {
  byId(id).removeAllListeners("plotly_click");
  byId(id).on("plotly_click", ({ points }) => {
    go(components[points[0].y].id, {}, true);
    scrollToPlace();
  });
}

function interval(x, from, to) {
  return { array: to.map((end, at) => end - x[at]), arrayminus: from.map((end, at) => x[at] - end), width: 0, thickness: 1.2, color: "#8a949e" };
}
