// One program or factor at a time, and the samples on two of them.

const currentSet = () => DATA.sets[byId("set").selectedIndex];
const componentTitle = (set, at) => `${set.noun} ${set.numbers[at]}`;

function sampleText(set, sample, grouping) {
  const values = [...new Set([set.groupings.find(({ name }) => name === "study"), grouping])].map(({ name, levels, values }) => {
    const value = values[sample];
    return value === null ? "" : `<br>${literal(name)}: ${literal(levels ? levels[value] : value)}`;
  });
  return `<b>${literal(set.sample_names[sample])}</b>${values.join("")}`;
}

function drawGenes(set, number) {
  const rows = rowsOf(set.genes, number).rows.slice(0, 25).sort((a, b) => b[1] - a[1]);
  const trace = {
    type: "bar", orientation: "h", x: rows.map((row) => row[1]), y: range(rows.length),
    marker: { color: rows.map((row) => (row[1] > 0 ? RISING : FALLING)) },
    hovertext: rows.map(([gene, loading]) => `${literal(gene)}: ${FORMATS.number(loading)}`),
  };
  draw("genes", [trace], {
    height: 70 + 18 * rows.length, xaxis: { title: rows.length ? "Loading" : "No gene is sure" },
    yaxis: namedAxis(rows.map((row) => row[0])),
  });
}

function drawGroups(set, at) {
  const grouping = set.groupings[byId("group-by").selectedIndex];
  const { name, levels, values, boxes, omitted_levels: omitted } = grouping;
  const known = range(values.length).filter((sample) => values[sample] !== null).slice(0, 2000);
  const scores = known.map((sample) => set.scores[at][sample]);
  const points = {
    mode: "markers", marker: { color: COLORS[0], size: known.length > 500 ? 3.5 : 5, opacity: 0.5 },
    hovertext: known.map((sample) => sampleText(set, sample, grouping)),
  };
  const caption = byId("groups-caption");
  if (!levels) {
    caption.textContent = `Scores by ${name}`;
    const trace = { ...points, x: known.map((sample) => values[sample]), y: scores };
    return draw("groups", [trace], { height: 280, xaxis: { title: literal(name) }, yaxis: { title: "Score" } });
  }
  caption.textContent = `Scores by ${name}${omitted ? `, in the ${levels.length} largest groups` : ""}. A box holds the middle half.`;
  const [lowerfence, q1, median, q3, upperfence] = range(5).map((part) => boxes[at].map((box) => box[part]));
  const outline = {
    type: "box", orientation: "h", y: range(levels.length), lowerfence, q1, median, q3, upperfence,
    fillcolor: "rgba(0,0,0,0)", line: { color: "#1f2933", width: 1 }, width: 0.7, whiskerwidth: 0,
  };
  // Multiples of the golden ratio spread the points evenly, and alike at every drawing.
  const y = known.map((sample) => values[sample] + 0.5 * (((sample * 0.618034) % 1) - 0.5));
  return draw("groups", [{ ...points, x: scores, y }, outline], {
    height: 65 + (levels.length > 8 ? 20 : 38) * levels.length, xaxis: { title: "Score" }, yaxis: namedAxis(levels),
  });
}

function showComponent() {
  const [set, at] = [currentSet(), byId("component").selectedIndex];
  const number = set.numbers[at];
  drawGenes(set, number);
  drawGroups(set, at);
  if (DATA.grid) drawActivity(at);
  if (DATA.gene_sets) {
    showTable("own-gene-sets", rowsOf(DATA.gene_sets, number), { pageSize: 5, empty: "It resembles none of the gene sets." });
  }
  if (DATA.traits) {
    const tested = set.noun === DATA.traits.columns[0].title;
    showTable("own-traits", rowsOf(DATA.traits, tested ? number : null), { pageSize: 5, empty: "It has no test to list." });
  }
}

function drawScatter() {
  const set = currentSet();
  const grouping = set.groupings[byId("color-by").selectedIndex];
  const { name, levels, values } = grouping;
  const [across, up] = ["across", "up"].map((id) => byId(id).selectedIndex);
  const alone = set.numbers.length === 1;
  const trace = (samples, own) => ({
    mode: "markers", hovertext: samples.map((sample) => sampleText(set, sample, grouping)),
    x: samples.map((sample) => (alone ? sample : set.scores[across][sample])),
    y: samples.map((sample) => set.scores[up][sample]),
    ...own, marker: { size: values.length > 2000 ? 4 : 7, opacity: 0.75, ...own.marker },
  });
  const where = (test) => range(values.length).filter((sample) => test(values[sample]));
  const isColored = (value) => value !== null && (!levels || value < COLORS.length);
  const traces = [trace(where((value) => !isColored(value)), { name: "other or unknown", marker: { color: GREY } })];
  if (levels) {
    traces.push(...levels.slice(0, COLORS.length).map((level, position) =>
      trace(where((value) => value === position), { name: literal(shortened(level, 26)), marker: { color: colorOf(position) } })));
  } else {
    const samples = where(isColored);
    const colorbar = { title: { text: literal(shortened(name, 26)), side: "right" }, thickness: 12 };
    traces.push(trace(samples, { showlegend: false, marker: { color: samples.map((s) => values[s]), colorscale: "Viridis", colorbar } }));
  }
  draw("scatter", traces.filter(({ x }) => x.length), {
    height: 480, showlegend: true, legend: TOP_LEGEND,
    xaxis: { title: alone ? "Samples, in no order" : componentTitle(set, across) }, yaxis: { title: componentTitle(set, up) },
  });
}

function showSet() {
  const set = currentSet();
  const labels = set.numbers.map((number, at) => `${number}: ${set.names[at]}`);
  const groupings = set.groupings.map(({ name }) => name);
  offer(byId("component"), labels);
  offer(byId("across"), labels, 0);
  offer(byId("up"), labels, 1);
  offer(byId("group-by"), groupings, groupings.indexOf("study"));
  offer(byId("color-by"), groupings);
  const shown = set.sample_names.length;
  byId("scores-note").textContent =
    shown < set.all_samples ? `A random ${FORMATS.count(shown)} of the ${FORMATS.count(set.all_samples)} are shown.` : "";
  showComponent();
  drawScatter();
  showTable("gene-table", set.genes);
}

// Links outside the gene table speak of programs or shared factors, which are the first set.
function choose(number, inCurrentSet = false) {
  if (!inCurrentSet && byId("set").selectedIndex) {
    byId("set").selectedIndex = 0;
    showSet();
  }
  byId("component").selectedIndex = currentSet().numbers.indexOf(number);
  showComponent();
  byId("explorer").scrollIntoView();
}

function startExplorer() {
  offer(byId("set"), DATA.sets.map(({ title }) => title));
  byId("set").onchange = showSet;
  for (const id of ["component", "group-by"]) byId(id).onchange = showComponent;
  for (const id of ["across", "up", "color-by"]) byId(id).onchange = drawScatter;
  document.addEventListener("click", ({ target }) => {
    const link = target.closest("[data-component]");
    if (link) choose(Number(link.dataset.component), Boolean(link.closest("#gene-table")));
  });
  showSet();
}
