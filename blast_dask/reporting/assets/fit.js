// The pictures of a fit.

function drawVariance({ studies, ...shares }) {
  const named = studies.length <= 40;
  const order = range(studies.length).sort((a, b) => (named ? 0 : shares.shared[b] - shares.shared[a]));
  const traces = [["shared", COLORS[0]], ["specific", COLORS[1]], ["noise", GREY]].map(([name, color]) => {
    const x = order.map((study) => 100 * Math.max(0, shares[name][study]));
    return {
      type: "bar", orientation: "h", name, x, y: range(order.length), marker: { color, line: { width: 0 } },
      text: x.map((share) => (named && share >= 6 ? `${share.toFixed(0)}%` : "")), textposition: "inside", insidetextanchor: "middle",
      hovertext: order.map((study) => `${literal(studies[study])}: ${FORMATS.percent(shares[name][study])} ${name}`),
    };
  });
  draw("variance-chart", { caption: `Variance of each ${STUDY}` }, traces, {
    height: named ? 100 + 30 * studies.length : 380, barmode: "stack", bargap: named ? 0.2 : 0, showlegend: true, legend: TOP_LEGEND,
    xaxis: { title: "Share of variance (%)", range: [0, 100] },
    yaxis: named ? namedAxis(studies) : { title: `${literal(capital(STUDIES))}, by their shared part`, autorange: "reversed" },
  });
}

function drawHeatMap({ genes, titles, matrices }) {
  const at = menu(byId("matrix"), asOptions(titles));
  const z = matrices[at];
  const axis = { ...namedAxis(genes, 16), tickfont: { size: 10 }, constrain: "domain" };
  const trace = {
    type: "heatmap", z, zmin: -1, zmax: 1, colorscale: [[0, "#2166ac"], [0.5, "#ffffff"], [1, "#b2182b"]],
    colorbar: { thickness: 12, len: 0.5 },
    hovertext: z.map((row, a) => row.map((value, b) => `${literal(genes[a])} and ${literal(genes[b])}: ${value ?? "not measured"}`)),
  };
  draw("heat-map", { caption: `Correlations: ${titles[at]}`, least: 720, most: 760 }, [trace], {
    height: 700, plot_bgcolor: GREY,
    xaxis: { ...axis, range: [-0.5, genes.length - 0.5], tickangle: -90 }, yaxis: { ...axis, scaleanchor: "x" },
  });
}

function drawNetwork({ genes, places, degrees, communities, edges }) {
  const along = (axis, chosen) => chosen.flatMap(([a, b]) => [places[a][axis], places[b][axis], null]);
  const lines = (name, sign, color) => {
    const own = edges.filter((edge) => sign * edge[2] > 0);
    return { mode: "lines", name, x: along(0, own), y: along(1, own), line: { color, width: 0.6 } };
  };
  // Genes come by falling degree, and each is named unless a named one lies too near.
  const [width, named] = [2 / (roomFor("network") / 70), []];
  const text = genes.map((gene, at) => {
    const [x, y] = places[at];
    if (named.some((other) => Math.abs(other[0] - x) < width && Math.abs(other[1] - y) < 0.09)) return "";
    named.push(places[at]);
    return literal(shortened(gene, 14));
  });
  const nodes = {
    mode: "markers+text", showlegend: false, x: places.map(([x]) => x), y: places.map(([, y]) => y), text, textposition: "top center",
    textfont: { size: 10, shadow: "0 0 2px white, 0 0 2px white, 0 0 3px white" }, cliponaxis: false,
    marker: { size: degrees.map((d) => 6 + 7 * Math.sqrt(d / degrees[0])), color: communities.map(colorOf), opacity: 1, line: { color: "white", width: 1 } },
    hovertext: genes.map((gene, at) => `${literal(gene)}: ${degrees[at]} partners`),
  };
  const signs = [lines("positive correlation", 1, "#e8b4ac"), lines("negative correlation", -1, "#5b9bd0")];
  draw("network", { caption: "Network of correlated genes" }, [...signs, nodes], {
    height: 560, showlegend: true, legend: TOP_LEGEND, margin: { l: 25, r: 25, t: 20, b: 10 }, xaxis: { visible: false }, yaxis: { visible: false },
  });
}

function drawRanks({ studies, curves, used, spectrum, shared, cutoff }) {
  const x = range(spectrum.length).map((at) => at + 1);
  const bars = {
    type: "bar", x, y: spectrum, marker: { color: x.map((at) => (at <= shared ? COLORS[0] : GREY)) },
    hovertext: x.map((at) => `Pattern ${at}: ${spectrum[at - 1]}`),
  };
  const line = { type: "line", xref: "paper", x0: 0, x1: 1, y0: cutoff, y1: cutoff, line: { dash: "dash", width: 1 } };
  draw("spectrum", { caption: "Shared patterns" }, [bars], {
    height: 280, shapes: cutoff === null ? [] : [line], xaxis: { title: "Pattern" }, yaxis: { title: `Overlap between the ${literal(STUDIES)}`, range: [0, 1.02] },
  });
  if (!studies.length) return;
  const few = studies.length <= COLORS.length;
  const traces = studies.flatMap((study, at) => {
    const [color, name] = [COLORS[few ? at : 0], literal(shortened(study, 22))];
    const curve = { mode: "lines", name, x: range(curves[at].length).map((rank) => rank + 1), y: curves[at], line: { color, width: 1.4 }, hovertext: name };
    // A rank of 0, or one beyond the search, has no value of its own.
    const dot = { mode: "markers", x: [used[at]], y: [curves[at][used[at] - 1] ?? 0], marker: { color, size: 8 }, showlegend: false, hovertext: `${name}: ${used[at]} used` };
    return [curve, dot];
  });
  draw("jic", { caption: `Factors of each ${STUDY}` }, traces, { height: 280, showlegend: few, legend: TOP_LEGEND, xaxis: { title: "Factors" }, yaxis: { title: "JIC above its minimum" } });
}

function startFit({ variance, correlations, network, ranks }) {
  view([], () => drawVariance(variance));
  view(["matrix"], () => drawHeatMap(correlations));
  if (network.pairs) view([], () => drawNetwork(network));
  view([], () => drawRanks(ranks));
}
