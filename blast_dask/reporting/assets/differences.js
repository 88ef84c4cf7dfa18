// The genes and gene sets whose correlations differ between studies.

const MOST_DRAWN_SETS = 15;

// A row for each of the first sets, and in it a dot for each study. Too many studies share a colour.
function drawCoherence(table) {
  const all = records(table);
  const [names, studies] = ["gene_set", "study"].map((key) => [...new Set(all.map((row) => row[key]))]);
  const [sets, few] = [names.slice(0, MOST_DRAWN_SETS), studies.length <= 6];
  const traces = studies.map((study, at) => {
    const rows = all.filter((row) => row.study === study && sets.includes(row.gene_set));
    const [x, from, to] = ["coherence", "coherence_lower", "coherence_upper"].map((key) => rows.map((row) => row[key]));
    const color = few ? colorOf(at) : COLORS[0];
    return {
      mode: "markers", showlegend: false, x,
      y: rows.map((row) => sets.indexOf(row.gene_set) + 0.6 * ((at + 0.5) / studies.length - 0.5)),
      marker: { color, size: few ? 8 : 5, symbol: rows.map(({ preserved }) => (preserved === "yes" ? "circle" : "circle-open")) },
      error_x: { ...interval(x, from, to), color, visible: few },
      hovertext: rows.map((row) => `${literal(row.gene_set)} in ${literal(study)}: ${FORMATS.number(row.coherence ?? NaN)}`),
    };
  });
  // A legend would take the symbol of a study's first dot.
  traces.push(...studies.map((study, at) => ({ mode: "markers", name: literal(shortened(studyName(study), 26)), x: [null], y: [null], marker: { color: colorOf(at) } })));
  const differs = (name) => all.find((row) => row.gene_set === name).set_q_value < 0.05;
  const labels = sets.map((name) => cutOff(name.replace(/^HALLMARK_/, ""), isNarrow("coherence") ? 20 : 36) + (differs(name) ? " *" : ""));
  const which = sets.length < names.length ? ` of the ${sets.length} sets that differ most surely` : "";
  draw("coherence", { caption: `Coherence${which}`, note: "A star marks q < 0.05, and a filled dot a set that is preserved.", most: 760 }, traces, {
    height: 100 + sets.length * (few ? 12 + 8 * studies.length : 30), showlegend: few, legend: TOP_LEGEND,
    xaxis: { title: "Coherence", rangemode: "tozero" }, yaxis: namedAxis(labels, 40),
  });
}

function startDifferences({ genes, sets }) {
  addTable("differing-genes", genes, { search: genes.rows.length ? searchText : null, empty: "No gene is shown to differ." });
  if (!sets) return;
  view([], () => drawCoherence(sets));
  addTable("differing-sets", sets, { search: searchText, pageSize: 12 });
}
