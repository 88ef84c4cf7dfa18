// One program's effect in each study, and survival by its scores.

const MOST_FOREST_LINES = 40;
const testName = ({ trait, term }) => (trait === term ? trait : `${trait}: ${term}`);
const testsOf = (table, component) => (table ? records(rowsWhere(table, (each) => each === component)) : []);

// A line for each study, and then those that combine them; or a line for each level of "within".
function forestLines(component, pooled) {
  const labelled = (name) => (row) => ({ ...row, label: `${shortened(name(row), 22)} (n = ${FORMATS.count(row.samples)})` });
  if (pooled.length > 1) return pooled.toSorted((a, b) => compare(a.within, b.within)).map(labelled(({ within }) => within));
  const [all] = pooled;
  const own = testsOf(DATA.study_traits, component).filter((row) => testName(row) === testName(all) && row.within === all.within);
  const precise = new Set(own.toSorted((a, b) => a.upper - a.lower - (b.upper - b.lower)).slice(0, MOST_FOREST_LINES));
  const lines = own.filter((row) => precise.has(row)).map(labelled(({ study }) => studyName(study)));
  // A row over all studies may rest on only some of them, and is then named after those.
  const pooledName = all.informed_by === `all ${STUDIES}` ? `All ${STUDIES}` : `Pooled: ${all.informed_by}`;
  lines.push({ ...labelled(({ within }) => within ?? pooledName)(all), isSummary: true });
  if ((all.random_effect ?? null) !== null) {
    lines.push({ label: "Random effects", effect: all.random_effect, lower: all.random_lower, upper: all.random_upper, isSummary: true });
  }
  return lines;
}

// The p-value is of the whole trait, and I² of one comparison, so they go together only if it has one.
function disagreement([{ trait, heterogeneity_p_value: p = null, i_squared: share = null }, ...otherLevels], tests) {
  if (p === null || otherLevels.length) return "";
  const isWhole = new Set(tests.filter((row) => row.trait === trait).map(({ term }) => term)).size === 1;
  const spread = isWhole && share !== null ? `, I² = ${(100 * share).toFixed(0)}%` : "";
  const numbers = `${isWhole ? "" : ` on ${trait} as a whole`} (p ${p < 1e-300 ? "" : "= "}${FORMATS.chance(p)}${spread})`;
  return p < 0.05 ? `The ${STUDIES} disagree${numbers}${spread && ", so rely on the random effects"}.` : `The ${STUDIES} are not shown to disagree${numbers}.`;
}

// The axis holds 0 and the usual intervals. A study with a handful of events can have an interval,
// and an effect, that would squeeze out all others, so a far wider one may run off it.
function forestRange(lines) {
  const widths = lines.map(({ lower, upper }) => upper - lower);
  const usual = widths.toSorted((a, b) => a - b)[(lines.length - 1) >> 1];
  const ends = [0, ...lines.filter((_, at) => widths[at] <= 3 * usual).flatMap(({ lower, upper }) => [lower, upper])];
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const near = lines.map(({ effect }) => effect).filter((effect) => effect > 2 * low - high && effect < 2 * high - low);
  const [from, to] = [Math.min(low, ...near), Math.max(high, ...near)];
  return [from - 0.06 * (to - from), to + 0.06 * (to - from)];
}

function drawForest() {
  const of = shownComponent();
  const tests = testsOf(DATA.traits, of).filter(({ effect }) => effect !== null);
  byId("forest-part").hidden = !tests.length;
  if (!tests.length) return drawUnits(of, null);
  const names = [...new Set(tests.map(testName))];
  const name = names[menu(byId("test"), asOptions(names))];
  const pooled = tests.filter((row) => testName(row) === name);
  drawUnits(of, pooled[0].trait);
  const lines = forestLines(of, pooled).filter(({ lower, upper }) => lower !== null && upper !== null);
  const isRatio = (pooled[0].hazard_ratio ?? null) !== null;
  const scaled = (value) => (isRatio ? Math.exp(value) : value);
  const ends = forestRange(lines);
  const shown = ends.map((end) => end / (isRatio ? Math.LN10 : 1));
  const [x, from, to] = ["effect", "lower", "upper"].map((key) => lines.map((line) => scaled(line[key])));
  const trace = {
    mode: "markers", x, y: range(lines.length), error_x: interval(x, from, to),
    marker: {
      symbol: lines.map(({ isSummary }) => (isSummary ? "diamond" : "square")), size: lines.map(({ isSummary }) => (isSummary ? 12 : 8)),
      color: lines.map(({ isSummary }) => (isSummary ? RISING : COLORS[0])), opacity: 1,
    },
    hovertext: lines.map(({ label }, at) => `${literal(label)}: ${FORMATS.number(x[at])} (${FORMATS.number(from[at])} to ${FORMATS.number(to[at])})`),
  };
  const cut = lines.flatMap(({ lower, upper }, row) => [lower < ends[0], upper > ends[1]].flatMap((isCut, side) => (isCut ? [{ row, side }] : [])));
  const arrows = {
    mode: "markers", x: cut.map(({ side }) => scaled(ends[side] + (0.5 - side) * 0.01 * (ends[1] - ends[0]))), y: cut.map(({ row }) => row), cliponaxis: false, hovertext: cut.map(({ row }) => trace.hovertext[row]),
    marker: { symbol: cut.map(({ side }) => (side ? "triangle-right" : "triangle-left")), size: 8, color: "#8a949e" },
  };
  const none = { type: "line", yref: "paper", y0: 0, y1: 1, x0: scaled(0), x1: scaled(0), layer: "between", line: { color: "#1f2933", width: 1.2 } };
  const notes = ["The upright line marks no effect.", cut.length && "An arrow marks an interval that goes on.", disagreement(pooled, tests)];
  const ratios = { type: "log", tickvals: ends[1] - ends[0] < 2 ? [0.25, 0.5, 0.67, 0.8, 1, 1.25, 1.5, 2, 3, 5] : [0.001, 0.01, 0.1, 0.25, 0.5, 1, 2, 4, 10, 100, 1000] };
  const title = isRatio ? "Hazard ratio" : DATA.are_cells ? "Effect on the share" : "Effect on the score";
  draw("forest", { of, caption: `${name}, with 95% intervals`, note: notes.filter(Boolean).join(" "), most: 620 }, [trace, arrows], {
    height: 80 + 24 * lines.length, shapes: [none], yaxis: namedAxis(lines.map(({ label }) => label), 44),
    xaxis: { title, range: shown, zeroline: false, tickangle: 0, nticks: isNarrow("forest") ? 4 : 0, ...(isRatio && ratios) },
  });
}

// A point for each donor, in a column for each level of the trait. Lines join a donor's points.
function drawUnits(of, trait) {
  if (!DATA.units.length) return;
  const figure = DATA.units.find((each) => each.trait === trait);
  byId("units").closest("figure").hidden = !figure;
  if (!figure) return;
  const { levels, parts, units, part_of: partOf, values } = figure;
  const scores = figure.scores[of.at];
  const order = [...new Set(units)];
  const jitter = (point) => (figure.is_paired ? 0 : 0.5 * ((order.indexOf(units[point]) * 0.618) % 1) - 0.25);
  const width = (levels?.length ?? 0) + 1;
  const x = values.map((value, point) => (levels ? partOf[point] * width + value + jitter(point) : value));
  const pairs = figure.is_paired ? [...Map.groupBy(range(x.length), (point) => `${partOf[point]} ${units[point]}`).values()] : [];
  const path = pairs.flatMap((points) => [...points.toSorted((a, b) => x[a] - x[b]), null]);
  const lines = { mode: "lines", x: path.map((point) => x[point] ?? null), y: path.map((point) => scores[point] ?? null), line: { color: GREY, width: 1 }, showlegend: false };
  const said = (point) => literal([units[point], levels ? levels[values[point]] : values[point], parts[partOf[point]]].filter((each) => each !== null).join(", "));
  const dots = (levels ?? parts).map((name, at) => {
    const own = range(x.length).filter((point) => (levels ? values : partOf)[point] === at);
    return {
      mode: "markers", name: literal(shortened(name ?? "", 26)), x: own.map((point) => x[point]), y: own.map((point) => scores[point]),
      marker: { color: colorOf(at), size: x.length > 400 ? 4 : 7, opacity: 0.85 }, hovertext: own.map((point) => `${said(point)}: ${FORMATS.number(scores[point])}`),
    };
  });
  const hasParts = parts[0] !== null;
  const ticks = hasParts ? parts.map((part, at) => [at * width + (width - 2) / 2, part]) : levels?.map((level, at) => [at, level]);
  const xaxis = levels
    ? { tickvals: ticks.map(([at]) => at), ticktext: ticks.map(([, name]) => literal(shortened(name, 20))), range: [-0.7, parts.length * width - 1.3], showgrid: false, zeroline: false }
    : { title: literal(trait), zeroline: false };
  const notes = [figure.is_paired && `Lines join the points of one ${figure.unit}.`, DATA.are_cells && scores.some((share) => share < 0) && "Noise can take a share under 0.", x.length < figure.all_points && `${FORMATS.count(x.length)} of ${FORMATS.count(figure.all_points)} points are shown.`];
  const room = levels ? { least: 16 * parts.length * width, most: Math.max(420, 40 * parts.length * width) } : { most: 620 };
  draw("units", { of, caption: `Each ${figure.unit}, by ${trait}`, note: notes.filter(Boolean).join(" "), ...room }, [lines, ...dots], {
    height: 360, showlegend: hasParts, legend: TOP_LEGEND, xaxis, yaxis: { title: DATA.are_cells ? "Share of the counts" : "Mean score" },
  });
}

function drawSurvival() {
  const of = shownComponent();
  byId("survival").closest("figure").hidden = of.set !== DATA.sets[0];
  if (of.set !== DATA.sets[0]) return;
  const colors = { Low: FALLING, Middle: "#8a949e", High: RISING };
  const traces = DATA.survival.curves[of.at].map(({ name, events, times, heights, at_risk: atRisk }) => ({
    mode: "lines", x: times, y: heights, name: `${name}: ${FORMATS.count(events)} events in ${FORMATS.count(atRisk[0])}`,
    line: { shape: "hv", color: colors[name], width: 1.8 },
    hovertext: times.map((time, at) => `${name}: ${FORMATS.percent(heights[at])} at ${time}, with ${FORMATS.count(atRisk[at])} at risk`),
  }));
  const about = { of, caption: `Survival by thirds of the ${SCORE.toLowerCase()}`, note: "The curves are not adjusted for anything.", most: 620 };
  draw("survival", about, traces, {
    height: 330, showlegend: true, legend: { x: 0.02, y: 0.03, bgcolor: "rgba(255,255,255,0.7)" },
    xaxis: { title: literal(DATA.survival.time), rangemode: "tozero" }, yaxis: { title: "Share without the event", range: [0, 1.02] },
  });
}

function startTraits() {
  view(["show", "test"], drawForest);
  if (DATA.survival) view(["show"], drawSurvival);
  const searchable = { search: searchText, filter: byTrust(DATA.sets[0].components) };
  addTable("traits", DATA.traits, { own: true, pageSize: 5, empty: "It has no test to list." });
  addTable("trait-table", DATA.traits, searchable);
  if (DATA.study_traits) addTable("study-trait-table", DATA.study_traits, searchable);
}
