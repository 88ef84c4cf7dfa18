// Which studies have which programs.

const MOST_GRID_STUDIES = 20;
const ACTIVITY = DATA.are_cells ? "Mean usage" : "Share of variance";

function activityText(program, study) {
  const { studies, status, activity, lower, upper, agreement, prevalence } = DATA.grid;
  const [value, from, to] = [activity, lower, upper].map((each) => FORMATS.percent(each[program][study] ?? 0));
  const [agrees, high] = [agreement, prevalence].map((each) => each?.[program][study] ?? null);
  return `${literal(studies[study])}: ${STATUSES[status[program][study]][0]}<br>${ACTIVITY} ${value} (${from} to ${to})`
    + (agrees === null ? "" : `<br>Agreement with the other ${literal(STUDIES)}: ${agrees.toFixed(2)} of 1`)
    + (high === null ? "" : `<br>${FORMATS.percent(high)} of its cells surely use it`);
}

// Those that recur, unless the reader asks for all or there is no such choice.
function chartedPrograms() {
  const all = DATA.sets[0].components;
  const recurring = all.filter(({ recurs }) => recurs);
  const isChoice = recurring.length > 0 && recurring.length < all.length;
  byId("charted").closest(".controls").hidden = !isChoice;
  const at = menu(byId("charted"), [["", `the ${recurring.length} that recur`], ["all", `all ${all.length}`]]);
  return isChoice && at === 0 ? recurring : all;
}

function drawGrid() {
  const { studies, status, activity } = DATA.grid;
  const pattern = status.map((row) => row.map((code) => Math.min(code, 1)).join(""));
  const active = status.map((row) => row.filter((code) => code === 0).length);
  const programs = byTrust(chartedPrograms().toSorted((a, b) => active[b.at] - active[a.at] || pattern[a.at].localeCompare(pattern[b.at])));
  const order = programs.map(({ at }) => at);
  const isGrid = studies.length <= MOST_GRID_STUDIES;
  const largest = Math.max(...order.map((at) => Math.max(...activity[at])), 1e-9);
  const traces = STATUSES.map(([name, color], code) => {
    if (!isGrid) {
      const counts = order.map((at) => status[at].filter((each) => each === code).length);
      const hovertext = counts.map((count) => `${name} in ${count} ${literal(STUDIES)}`);
      return { type: "bar", orientation: "h", name, x: counts, y: range(order.length), marker: { color }, hovertext };
    }
    const cells = order.flatMap((at, row) =>
      range(studies.length).filter((study) => status[at][study] === code).map((study) => ({ at, row, study })));
    return {
      mode: "markers", name, x: cells.map(({ study }) => study), y: cells.map(({ row }) => row),
      marker: { color, opacity: 1, line: { width: 0 }, size: cells.map(({ at, study }) => 5 + 14 * Math.sqrt(activity[at][study] / largest)) },
      hovertext: cells.map(({ at, row, study }) => `Program ${programs[row].number} in ${activityText(at, study)}`),
    };
  });
  const { room, layout } = gridLayout("grid", programs, isGrid ? studies : [""], isGrid ? { narrowest: 22, widest: 110, below: 34 } : { narrowest: 200, widest: 600, below: 34 });
  const bars = { xaxis: { title: literal(capital(STUDIES)), side: "top" }, height: layout.height + 30 };
  const note = isGrid ? `A dot grows with the ${ACTIVITY.toLowerCase()}, up to ${FORMATS.percent(largest)}.` : "";
  draw("grid", { caption: `Status of each program in each ${STUDY}`, note, ...room }, traces, {
    ...layout, yaxis: { ...layout.yaxis, showgrid: isGrid }, ...(isGrid || bars), barmode: "stack", showlegend: true,
    legend: { ...TOP_LEGEND, y: 0, yanchor: "bottom", xref: "container", yref: "container" },
  });
  linkRows("grid", programs);
}

// Each program's mean usage in each group of cells, as a share of its highest.
function drawUsages() {
  const groupings = DATA.sets[0].groupings.filter(({ levels }) => levels?.length);
  // At first by the grouping whose means differ most, which is as a rule the cell type.
  const sum = (values) => values.reduce((a, b) => a + b, 0);
  const spreads = groupings.map(({ boxes, sizes }) => sum(boxes.flatMap((own) => own.map((box, level) => sizes[level] * box.at(-1) ** 2))) / sum(sizes));
  const { name, levels, boxes } = groupings[menu(byId("usage-by"), groupingOptions({ groupings }), spreads.indexOf(Math.max(...spreads)))];
  const means = boxes.map((own) => own.map((box) => box.at(-1)));
  const peak = means.map((own) => own.indexOf(Math.max(...own)));
  const programs = byTrust(chartedPrograms().toSorted((a, b) => peak[a.at] - peak[b.at]));
  const trace = {
    type: "heatmap", z: programs.map(({ at }) => means[at].map((mean) => mean / (means[at][peak[at]] || 1))), zmin: 0, zmax: 1,
    colorscale: [[0, "#f7fafc"], [1, "#4a9fd4"]], showscale: false, xgap: 1, ygap: 1,
    text: programs.map(({ at }) => means[at].map((mean) => (100 * mean).toFixed(mean < 0.01 && mean >= 0.0005 ? 1 : 0))), texttemplate: "%{text}", textfont: { size: 10, color: "#1f2933" },
    hovertext: programs.map(({ at, number }) => means[at].map((mean, level) => `Program ${number} in ${literal(levels[level])}: ${FORMATS.percent(mean)}`)),
  };
  const { room, layout } = gridLayout("usages", programs, levels, { narrowest: 26, widest: 80 });
  draw("usages", { caption: `Mean usage (%) by ${groupingName(name)}`, note: "The darkest of a row is its highest.", ...room }, [trace], layout);
  linkRows("usages", programs);
}

function drawActivity() {
  const { studies, status, activity, lower, upper } = DATA.grid;
  const [of, named] = [shownComponent(), studies.length <= MOST_GRID_STUDIES];
  const order = range(studies.length).sort((a, b) => (named ? 0 : activity[of.at][b] - activity[of.at][a]));
  const traces = STATUSES.map(([name, color], code) => {
    const y = range(order.length).filter((row) => status[of.at][order[row]] === code);
    const [x, from, to] = [activity, lower, upper].map((each) => y.map((row) => 100 * each[of.at][order[row]]));
    return {
      mode: "markers", name, x, y, hovertext: y.map((row) => activityText(of.at, order[row])), marker: { size: named ? 9 : 4, color },
      error_x: { ...interval(x, from, to), visible: named },
    };
  });
  draw("activity", { of, caption: `${DATA.are_cells ? "Mean usage" : "Activity"} in each ${STUDY}${named ? ", with its interval" : ""}` }, traces, {
    height: named ? 95 + 22 * studies.length : 260, showlegend: true, legend: TOP_LEGEND,
    xaxis: { title: `${ACTIVITY} (%)`, rangemode: "tozero" },
    yaxis: named ? namedAxis(studies) : { title: `${literal(capital(STUDIES))}, from the highest`, autorange: "reversed", zeroline: false },
  });
}

function startPrograms() {
  view(["charted"], drawGrid);
  if (DATA.are_cells) view(["charted", "usage-by"], drawUsages);
  view(["show"], drawActivity);
  addTable("program-table", rowsWhere(DATA.overview, ({ recurs }) => recurs !== false), { pageSize: 60, empty: "No program recurs." });
  addTable("other-program-table", rowsWhere(DATA.overview, ({ recurs }) => recurs === false), { pageSize: 60 });
}
