// What all charts share. They are drawn by Plotly.

const COLORS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#8c6d31", "#222222", "#a3b51f"];
const GREY = "#c4c8cc";
const [RISING, FALLING] = [COLORS[4], COLORS[0]];
const STATUSES = [["active", COLORS[0]], ["unsure", COLORS[1]], ["absent", GREY]];
const TOP_LEGEND = { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant", traceorder: "normal" };

// Plotly reads tags, entities and %{…} in its labels.
function literal(text) {
  return String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
}

const colorOf = (position) => COLORS[position] ?? GREY;
const isNarrow = (id) => byId(id).clientWidth < 560;

// Rows are placed by number, so that names that repeat or look like numbers or dates stay apart.
function namedAxis(names, most = 26) {
  return {
    tickvals: range(names.length), ticktext: names.map((name) => literal(shortened(name, most))),
    range: [names.length - 0.5, -0.5], showgrid: false, zeroline: false, fixedrange: true, ticklabelstandoff: 5,
  };
}

function draw(id, traces, { xaxis, yaxis, ...layout }) {
  const axis = { automargin: true, gridcolor: "#eef0f2", zerolinecolor: GREY };
  const titled = (own = {}) => ({ ...axis, ...own, title: { text: own.title ?? "", standoff: 8 } });
  byId(id).style.height = `${layout.height}px`;
  return Plotly.react(
    id,
    traces.map((trace) => ({ hoverinfo: trace.hovertext ? "text" : "skip", ...trace })),
    {
      font: { family: "system-ui, sans-serif", size: 12, color: "#1f2933" },
      margin: { l: 10, r: 10, t: 10, b: 10 }, hovermode: "closest", dragmode: false,
      hoverlabel: { bgcolor: "white", align: "left" }, showlegend: false,
      xaxis: titled(xaxis), yaxis: titled(yaxis), ...layout,
    },
    { responsive: true, displayModeBar: false },
  );
}
