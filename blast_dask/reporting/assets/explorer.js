// One program or factor at a time.

function sampleText(set, sample, grouping) {
  const groupings = new Set([set.groupings.find(({ name }) => name === "study"), grouping].filter(Boolean));
  const values = [...groupings].map(({ name, levels, values }) => {
    const value = values[sample];
    return value === null ? "" : `<br>${literal(groupingName(name))}: ${literal(levels ? levels[value] : value)}`;
  });
  return `<b>${literal(set.sample_names[sample])}</b>${values.join("")}`;
}

const groupingOptions = ({ groupings }) => groupings.map(({ name }) => [name, groupingName(name)]);

function drawHeading() {
  const component = shownComponent();
  const { set, short, name, hint, caution, recurs } = component;
  const open = (id) => go(id, {}, true);
  menu(byId("set"), DATA.sets.map(({ title, components }) => [components[0].id, title]), DATA.sets.indexOf(set));
  const ordered = byTrust(set.components);
  menu(byId("component"), componentOptions(ordered), ordered.indexOf(component));
  for (const id of ["set", "component"]) byId(id).onchange = () => open(byId(id).value);
  byId("component-title").replaceChildren(
    `${set.noun} ${short}: ${name} `,
    ...[caution && `caution: ${caution}`, recurs === false && "does not recur"].filter(Boolean).map((text) => element("span", { className: "caution" }, text)),
  );
  const [row] = DATA.grid ? records(rowsWhere(DATA.overview, (each) => each === component)) : [];
  const facts = [row && `Active in ${row.where}`, (row?.recurrence ?? null) !== null && `recurrence ${FORMATS.number(row.recurrence)}`, hint];
  byId("component-facts").textContent = facts.filter(Boolean).join("; ");
}

function drawGroups() {
  const of = shownComponent();
  const { set, at } = of;
  const grouping = set.groupings[menu(byId("group-by"), groupingOptions(set))];
  const { name, levels, values, boxes, sizes, omitted_levels: omitted } = grouping;
  const known = range(values.length).filter((sample) => values[sample] !== null).slice(0, 2000);
  const scores = known.map((sample) => set.scores[at][sample]);
  const points = {
    mode: "markers", marker: { color: COLORS[0], size: known.length > 500 ? 3.5 : 5, opacity: 0.45 },
    hovertext: known.map((sample) => sampleText(set, sample, grouping)),
  };
  const caption = `${SCORE}s by ${groupingName(name)}${omitted ? `, in the ${levels.length} largest groups` : ""}`;
  if (!levels) {
    const trace = { ...points, x: known.map((sample) => values[sample]), y: scores };
    return draw("groups", { of, caption }, [trace], { height: 280, xaxis: { title: literal(name) }, yaxis: { title: SCORE } });
  }
  const [lowerfence, q1, median, q3, upperfence] = range(5).map((part) => boxes[at].map((box) => box[part]));
  const outline = {
    type: "box", orientation: "h", y: range(levels.length), lowerfence, q1, median, q3, upperfence,
    fillcolor: "rgba(0,0,0,0)", line: { color: "#1f2933", width: 1 }, width: 0.7, whiskerwidth: 0,
  };
  // Multiples of the golden ratio spread the points evenly, and alike at every drawing.
  const y = known.map((sample) => values[sample] + 0.5 * (((sample * 0.618034) % 1) - 0.5));
  const labels = levels.map((level, position) => `${shortened(level, 22)} (${FORMATS.count(sizes[position])})`);
  return draw("groups", { of, caption, note: "A box holds the middle half." }, [{ ...points, x: scores, y }, outline], {
    height: 65 + (levels.length > 6 ? 22 : 38) * levels.length, xaxis: { title: SCORE }, yaxis: namedAxis(labels, 40),
  });
}

// The highest are drawn last, so that a rare kind of cell is not covered.
function drawEmbedding() {
  const of = shownComponent();
  const { embedding, scores } = of.set;
  byId("embedding").closest("figure").hidden = !embedding;
  if (!embedding) return;
  const own = scores[of.at];
  const order = range(own.length).filter((sample) => own[sample] !== null).sort((a, b) => own[a] - own[b]);
  const [x, y, color] = [...embedding.places, own].map((values) => order.map((sample) => values[sample]));
  const shades = DATA.are_cells ? { colorscale: [[0, "#dfe3e7"], [0.5, "#3f8fc4"], [1, "#08306b"]], cmin: 0 } : { colorscale: "RdBu", cmid: 0 };
  const marker = { color, ...shades, size: own.length > 500 ? 3.5 : 7, colorbar: { thickness: 10, len: 0.6, outlinewidth: 0 } };
  const [xaxis, yaxis] = embedding.axes.map((name) => ({ title: literal(name), showticklabels: false, showgrid: false, zeroline: false }));
  const trace = { mode: "markers", x, y, marker, hovertext: order.map((sample) => sampleText(of.set, sample)) };
  draw("embedding", { of, caption: `${SCORE} on your embedding`, most: 520 }, [trace], { height: 380, xaxis, yaxis });
}

function startExplorer() {
  view(["show"], drawHeading);
  view(["show", "group-by"], drawGroups);
  if (byId("embedding")) view(["show"], drawEmbedding);
}
