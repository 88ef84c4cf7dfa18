// The samples or cells on two programs or factors, or on the user's embedding.

function scatterAxes(set) {
  const components = byTrust(set.components);
  const axes = components.map((each) => ({ title: titleOf(each, isNarrow("scatter") ? 20 : 60), values: set.scores[each.at] }));
  const options = componentOptions(components);
  for (const [at, title] of [...(set.embedding?.axes ?? []).entries()].reverse()) {
    axes.unshift({ title, values: set.embedding.places[at] });
    options.unshift([title, title]);
  }
  if (axes.length === 1) {
    axes.unshift({ title: `The ${SAMPLES}, in no order`, values: range(set.sample_names.length) });
    options.unshift(["order", "No order"]);
  }
  return ["across", "up"].map((id, usual) => axes[menu(byId(id), options, usual)]);
}

function drawScatter() {
  const set = DATA.sets[menu(byId("scatter-set"), asOptions(DATA.sets.map(({ title }) => title)))];
  const grouping = set.groupings[menu(byId("color-by"), groupingOptions(set))];
  const { name, levels, values } = grouping;
  const [across, up] = scatterAxes(set);
  const trace = (samples, own) => ({
    mode: "markers", hovertext: samples.map((sample) => sampleText(set, sample, grouping)),
    x: samples.map((sample) => across.values[sample]), y: samples.map((sample) => up.values[sample]),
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
  const note = values.length < set.all_samples ? `A random ${FORMATS.count(values.length)} of the ${FORMATS.count(set.all_samples)} are shown.` : "";
  draw("scatter", { caption: `The ${SAMPLES} by ${groupingName(name)}`, note }, traces.filter(({ x }) => x.length), {
    height: 480, showlegend: true, legend: TOP_LEGEND, xaxis: { title: literal(across.title) }, yaxis: { title: literal(up.title) },
  });
}
