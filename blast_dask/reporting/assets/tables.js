// Tables that sort, search, turn pages, and are saved or printed whole.

const collator = new Intl.Collator("en", { numeric: true });
const [LONGEST_CELL, MOST_PRINTED_ROWS, FIRST_PRINTED_ROWS] = [70, 120, 40];

// Python numbers the programs or shared factors, and the scripts use the components themselves.
for (const table of [DATA.overview, DATA.gene_sets, DATA.traits, DATA.study_traits]) {
  const at = table?.keys.indexOf("program") ?? -1;
  if (at >= 0) for (const row of table.rows) row[at] = COMPONENTS.get(`${DATA.sets[0].address}-${row[at]}`);
}

function componentLink(component) {
  const { id, short, name, caution, recurs } = component;
  const link = element("a", { href: `#${id}`, className: recurs === false ? "weak" : "" }, element("b", {}, short), ` ${name}`);
  if (recurs === false) link.title = "It does not recur";
  return caution ? [link, " ", element("span", { className: "caution" }, `caution: ${caution}`)] : [link];
}

function cell(value, { kind }) {
  if (value === null) return element("td");
  if (kind === "component") return element("td", { className: "component" }, ...componentLink(value));
  if (kind !== "text") return element("td", { className: "figure" }, FORMATS[kind](value));
  const breakable = (text) => text.split(/(?<=_)/).flatMap((part, at) => (at ? [element("wbr"), part] : [part]));
  const made = element("td", { className: value.length > 24 ? "long" : value.length > 10 ? "medium" : "short" });
  if (value.length <= LONGEST_CELL) {
    made.append(...(value.length > 24 ? breakable(value) : [value]));
    return made;
  }
  const more = element("button", { className: "plain", onclick: () => made.replaceChildren(value) }, "more");
  made.append(`${value.slice(0, LONGEST_CELL).replace(/, [^,]*$/, ",")} … `, more);
  return made;
}

function compare(a, b) {
  return typeof a === "string" ? collator.compare(a, b) : (a.order ?? a) - (b.order ?? b);
}

// Every word must occur in the row's text, of which its program's name is part. Rows in which a cell
// is just what was typed come first.
function matching({ rows, columns }, typed) {
  const searched = range(columns.length).filter((at) => ["text", "component"].includes(columns[at].kind));
  const words = typed.toLowerCase().split(/\s+/);
  const [exact, partial] = [[], []];
  for (const row of rows) {
    const cells = searched.map((at) => (row[at]?.name ?? row[at] ?? "").toLowerCase());
    if (cells.includes(typed.toLowerCase())) exact.push(row);
    else if (words.every((word) => cells.some((text) => text.includes(word)))) partial.push(row);
  }
  return exact.concat(partial);
}

function sortedRows({ keys, rows }, order) {
  const at = keys.indexOf(order.replace(/^-/, ""));
  if (at < 0) return rows;
  const known = rows.filter((row) => row[at] !== null);
  known.sort((a, b) => compare(a[at], b[at]) * (order.startsWith("-") ? -1 : 1));
  return known.concat(rows.filter((row) => row[at] === null));
}

function rowsWhere(table, test) {
  const at = table.keys.indexOf("program");
  return { ...table, rows: table.rows.filter((row) => test(row[at])) };
}

const records = ({ keys, rows }) => rows.map((row) => Object.fromEntries(keys.map((key, at) => [key, row[at]])));

// With `own`, the table has the rows of the explorer's program. With `filter`, the reader picks one
// among those components. `search` finds the rows for what was typed.
function addTable(id, whole, { own = false, filter = null, search = null, hint = "Search", pageSize = 10, empty = "There is nothing to list." } = {}) {
  const container = byId(id);
  if (!container) return;
  const [sortKey, filterKey] = [`${id}-sort`, `${id}-of`];
  const box = element("input", { type: "search", placeholder: hint, ariaLabel: hint, hidden: !search });
  const select = element("select", { id: filterKey, ariaLabel: "Show only", hidden: !filter });
  const [count, notes] = [element("span", { className: "quiet" }), element("div", { className: "notes", role: "status" })];
  const back = element("button", { ariaLabel: "Previous page", onclick: () => turn(page - 1) }, "‹");
  const next = element("button", { ariaLabel: "Next page", onclick: () => turn(page + 1) }, "›");
  const file = () => (own ? `${shownComponent().id}-${id}` : id);
  const csv = element("button", { className: "save", onclick: () => saveTable(file(), whole.columns, rows) }, "CSV");
  const visible = range(whole.columns.length).filter((at) => whole.columns[at].shown && !(own && whole.keys[at] === "program"));
  const headings = visible.map((at) => {
    const [key, { title, kind }] = [whole.keys[at], whole.columns[at]];
    const onclick = () => choose(container, sortKey, chosen(sortKey) === key ? `-${key}` : key);
    const heading = element("th", { className: ["text", "component"].includes(kind) ? "" : "figure" }, element("button", { onclick }, title));
    heading.dataset.title = title;
    return heading;
  });
  const body = element("tbody");
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  const bar = element("div", { className: "bar" }, box, select, element("span", { className: "pager" }, count, back, next, csv));
  let [rows, page] = [[], 0];

  function turn(to) {
    page = to;
    const printed = rows.length <= MOST_PRINTED_ROWS ? rows.length : FIRST_PRINTED_ROWS;
    const [first, last] = isPrinting() ? [0, printed] : [page * pageSize, Math.min((page + 1) * pageSize, rows.length)];
    const line = (row) => element("tr", {}, ...visible.map((at) => cell(row[at], whole.columns[at])));
    body.replaceChildren(...rows.slice(first, last).map(line));
    const isWhole = last - first === rows.length;
    count.textContent = isWhole ? "" : `Rows ${first + 1}–${last} of ${FORMATS.count(rows.length)}`;
    [back.disabled, next.disabled] = [page === 0, last === rows.length];
    [back.hidden, next.hidden, table.hidden, csv.hidden] = [isWhole, isWhole, !rows.length, !rows.length];
    // Paper cannot scroll, so a table that is too wide shrinks.
    table.style.zoom = 1;
    if (isPrinting()) table.style.zoom = Math.min(1, container.clientWidth / table.offsetWidth);
  }

  view([id, sortKey, filterKey, ...(own ? ["show"] : [])], () => {
    if (filter) menu(select, [["", `Every ${DATA.grid ? "program" : "factor"}`], ...componentOptions(filter)]);
    const only = own ? shownComponent() : COMPONENTS.get(select.value);
    const [typed, order] = [search ? (chosen(id) ?? "") : "", chosen(sortKey) ?? ""];
    if (box.value !== typed) box.value = typed;
    const among = only ? rowsWhere(whole, (component) => component === only) : whole;
    const found = typed.trim() ? search(among, typed.trim(), only) : { rows: among.rows, notes: [] };
    rows = sortedRows({ ...whole, rows: found.rows }, order);
    const said = [...found.notes, ...(rows.length || found.notes.length ? [] : [typed ? "No row matches." : empty])];
    if (whole.omitted) said.push(`The page had no room for the weakest ${FORMATS.count(whole.omitted)} rows${own ? " of all programs" : ""}.`);
    notes.replaceChildren(...said.map((text) => element("p", { className: "note" }, text)));
    headings.forEach((heading, position) => {
      const key = whole.keys[visible[position]];
      heading.ariaSort = order === key ? "ascending" : order === `-${key}` ? "descending" : null;
    });
    turn(0);
  });
  box.oninput = () => choose(box, id, box.value);
  // A box of one line would join the lines of a pasted column.
  box.onpaste = (event) => {
    event.preventDefault();
    box.setRangeText(event.clipboardData.getData("text").trim().replace(/[\r\n\t]+/g, ", "), box.selectionStart, box.selectionEnd, "end");
    box.oninput();
  };
  container.className = visible.length > 4 ? "table wide" : "table";
  container.replaceChildren(bar, notes, ...scroller(table));
}

const searchText = (table, typed) => ({ rows: matching(table, typed), notes: [] });
