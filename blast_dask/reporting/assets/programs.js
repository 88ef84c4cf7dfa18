// Which studies have which programs.

const MOST_GRID_STUDIES = 20;

function activityText(program, study) {
  const { studies, status, activity, lower, upper, agreement } = DATA.grid;
  const [value, from, to] = [activity, lower, upper].map((each) => FORMATS.percent(each[program][study] ?? 0));
  const agrees = agreement[program][study];
  return `${literal(studies[study])}: ${STATUSES[status[program][study]][0]}<br>Activity ${value} (${from} to ${to})`
    + (agrees === null ? "" : `<br>Agreement with the other studies: ${agrees} of 1`);
}

function drawGrid(onChoice) {
  const { studies, status, activity } = DATA.grid;
  const { numbers, names } = DATA.sets[0];
  const pattern = status.map((row) => row.map((code) => Math.min(code, 1)).join(""));
  const active = status.map((row) => row.filter((code) => code === 0).length);
  const order = range(status.length).sort((a, b) => active[b] - active[a] || pattern[a].localeCompare(pattern[b]));
  const labels = order.map((at) => `${cutOff(names[at], isNarrow("grid") ? 16 : 44)}  ${numbers[at]}`);
  const isGrid = studies.length <= MOST_GRID_STUDIES;
  const largest = Math.max(...activity.map((row) => Math.max(...row)), 1e-9);
  const traces = STATUSES.map(([name, color], code) => {
    if (!isGrid) {
      const counts = order.map((at) => status[at].filter((each) => each === code).length);
      const hovertext = counts.map((count) => `${name} in ${count} studies`);
      return { type: "bar", orientation: "h", name, x: counts, y: range(order.length), marker: { color }, hovertext };
    }
    const cells = order.flatMap((at, row) =>
      range(studies.length).filter((study) => status[at][study] === code).map((study) => ({ at, row, study })));
    return {
      mode: "markers", name, x: cells.map(({ study }) => study), y: cells.map(({ row }) => row),
      marker: { color, opacity: 1, line: { width: 0 }, size: cells.map(({ at, study }) => 5 + 14 * Math.sqrt(activity[at][study] / largest)) },
      hovertext: cells.map(({ at, study }) => `Program ${numbers[at]} in ${activityText(at, study)}`),
    };
  });
  const columns = { ...namedAxis(studies, 22), range: [-0.5, studies.length - 0.5], side: "top" };
  byId("grid").style.maxWidth = isGrid ? `${380 + 125 * studies.length}px` : "";
  draw("grid", traces, {
    height: 130 + 19 * order.length, barmode: "stack", showlegend: true,
    legend: { ...TOP_LEGEND, y: 0, yanchor: "bottom", yref: "container" }, margin: { l: 10, r: 10, t: 10, b: 40 },
    xaxis: isGrid ? columns : { title: "Studies", side: "top" }, yaxis: { ...namedAxis(labels, 60), showgrid: isGrid },
  }).then((chart) => chart.on("plotly_click", ({ points }) => onChoice(numbers[order[points[0].y]])));
}

function drawActivity(program) {
  const { studies, status, activity, lower, upper } = DATA.grid;
  const named = studies.length <= MOST_GRID_STUDIES;
  const order = range(studies.length).sort((a, b) => (named ? 0 : activity[program][b] - activity[program][a]));
  const [x, from, to] = [activity, lower, upper].map((each) => order.map((study) => 100 * each[program][study]));
  const trace = {
    mode: "markers", x, y: range(order.length), hovertext: order.map((study) => activityText(program, study)),
    marker: { size: named ? 9 : 4, color: order.map((study) => STATUSES[status[program][study]][1]) },
    error_x: {
      visible: named, array: to.map((end, at) => end - x[at]), arrayminus: from.map((end, at) => x[at] - end),
      width: 0, thickness: 1.2, color: "#8a949e",
    },
  };
  draw("activity", [trace], {
    height: named ? 65 + 24 * studies.length : 240,
    xaxis: { title: "Share of variance (%)", rangemode: "tozero" },
    yaxis: named ? namedAxis(studies) : { title: "Studies, by activity", autorange: "reversed", zeroline: false },
  });
}
