// The genes of each program or factor, and their look-up.

function unpacked(text, Integers) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  return new Integers(bytes.buffer);
}

for (const component of COMPONENTS.values()) {
  const list = component.set.genes[component.at];
  const positions = unpacked(list.positions, DATA.genes.position_bytes === 2 ? Uint16Array : Uint32Array);
  const [loadings, rates] = [unpacked(list.loadings, Int16Array), list.rates === null ? null : unpacked(list.rates, Uint16Array)];
  component.allGenes = list.total;
  component.genes = Array.from(positions, (position, at) => [
    DATA.genes.labels[position], component, at + 1, Number((loadings[at] * list.loading_step).toPrecision(4)),
    ...(rates ? [Number((10 ** (-rates[at] / list.rate_steps)).toPrecision(2))] : []),
  ]);
}

const GENES = (() => {
  const columns = [
    ["gene", "Gene", "text"], ["program", DATA.grid ? "Program" : "Factor", "component"], ["rank", "Rank", "count"],
    ["loading", "Loading", "number"], ...(DATA.grid ? [["lfsr", "lfsr", "rate"]] : []),
  ];
  return {
    keys: columns.map(([key]) => key),
    columns: columns.map(([, title, kind]) => ({ title, kind, shown: true })),
    rows: byTrust([...COMPONENTS.values()]).flatMap(({ genes }) => genes),
  };
})();

const isCut = ({ genes, allGenes }) => genes.length < allGenes;
const lowered = (labels) => new Set(labels.map((label) => label.toLowerCase()));
const [ANALYSED, LEFT_OUT] = [lowered(DATA.genes.labels), lowered(DATA.genes.left_out ?? [])];

const unversioned = (id) => id.toLowerCase().replace(/^(ens[a-z]*\d+)\.\d+$/, "$1");
const LABEL_OF = new Map([
  ...DATA.genes.labels.map((label) => [unversioned(label), label]),
  ...Object.entries(DATA.genes.ids).map(([id, position]) => [unversioned(id), DATA.genes.labels[position]]),
]);
const isKnown = (word) => ANALYSED.has(word.toLowerCase()) || LEFT_OUT.has(word.toLowerCase());

// The labels in a list as R, Python or this page writes it: c("A", "B"), ['A', 'B'] or A, B↓.
function typedGenes(typed) {
  const words = isKnown(typed) ? [typed] : typed.replace(/^c\(/, "").split(/[\s,;]+/);
  const bare = (word) => (isKnown(word) ? word : word.replace(/^[[({"'‘“]+|[\])}"'’”↓]+$/g, ""));
  return words.map(bare).filter(Boolean).map((word) => (isKnown(word) ? word : LABEL_OF.get(unversioned(word)) ?? word));
}

// Why a gene has no row, among those of `only` one component or of all.
function absence(gene, only) {
  const cut = (only ? [only] : [...COMPONENTS.values()]).find(isCut);
  const where = only ? `${only.set.noun.toLowerCase()} ${only.short}` : `any ${DATA.grid ? "program" : "factor"}`;
  const strongest = cut && `among the ${FORMATS.count(cut.genes.length)} strongest genes of ${where}, which are all that this page holds`;
  if (ANALYSED.has(gene)) return cut ? `Analysed, but not ${strongest}` : `Analysed, but not a sure gene of ${where}`;
  if (LEFT_OUT.has(gene)) return "In your data, but left out before the analysis";
  if (!DATA.genes.are_all) return `Not ${strongest ?? `a sure gene of ${where}`}, or not analysed`;
  return DATA.genes.left_out ? "Unknown, since your data have no such label" : "Not analysed, being either left out or not in your data";
}

// A list finds just its genes. A single word also finds, after its own gene, those that contain it.
function lookUpGenes({ rows }, typed, only) {
  const words = typedGenes(typed);
  const exact = new Map(words.map((word) => [word.toLowerCase(), []]));
  const [part, similar] = [words.length === 1 ? words[0].toLowerCase() : null, []];
  for (const row of rows) {
    const gene = row[0].toLowerCase();
    if (exact.has(gene)) exact.get(gene).push(row);
    else if (part && gene.includes(part)) similar.push(row);
  }
  const lacking = new Map();
  for (const word of new Set(words.filter((each) => !exact.get(each.toLowerCase()).length))) {
    const reason = absence(word.toLowerCase(), only);
    lacking.set(reason, [...(lacking.get(reason) ?? []), word]);
  }
  const notes = [...lacking].map(([reason, genes]) => `${reason}: ${genes.join(", ")}.`);
  if (notes.length && similar.length) notes.push("The rows below are of other genes, whose labels contain it.");
  const strongestFirst = (own) => own.sort((a, b) => a[2] - b[2]);
  similar.sort((a, b) => a[0].length - b[0].length || (a[0] > b[0]) - (a[0] < b[0]) || a[2] - b[2]);
  return { rows: [...[...exact.values()].flatMap(strongestFirst), ...similar], notes };
}

function drawGenes() {
  const component = shownComponent();
  const { genes, allGenes, id } = component;
  const rows = genes.slice(0, 25);
  const trace = {
    type: "bar", orientation: "h", x: rows.map((row) => row[3]), y: range(rows.length),
    marker: { color: rows.map((row) => (row[3] > 0 ? RISING : FALLING)) },
    hovertext: rows.map((row) => `${literal(row[0])}: ${FORMATS.number(row[3])}`),
  };
  draw("genes", { of: component, caption: "Strongest genes" }, [trace], {
    height: 70 + 18 * rows.length, xaxis: { title: rows.length ? "Loading" : "No gene is sure" },
    yaxis: namedAxis(rows.map((row) => row[0])),
  });
  const amount = isCut(component) ? `the strongest ${FORMATS.count(genes.length)} of` : "all";
  Object.assign(byId("save-genes"), {
    textContent: `Save ${amount} ${FORMATS.count(allGenes)} ${DATA.grid ? "sure " : ""}genes`, hidden: !allGenes,
    onclick: () => saveTable(`${id}-genes`, GENES.columns, genes),
  });
}

function startGenes() {
  view(["show"], drawGenes);
  const cut = [...COMPONENTS.values()].find(isCut);
  if (cut) byId("genes-note").append(` The page holds the ${FORMATS.count(cut.genes.length)} strongest genes of each; the exported tables have all.`);
  addTable("gene-table", GENES, { search: lookUpGenes, filter: byTrust([...COMPONENTS.values()]), hint: "A gene, or a list" });
}
