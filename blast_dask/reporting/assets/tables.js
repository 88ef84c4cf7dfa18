// Tables that sort, search and turn pages.

const collator = new Intl.Collator("en", { numeric: true });
const LONGEST_CELL = 110;

function cell(value, kind) {
  if (kind === "component") {
    const link = element("a", { href: "#explorer" }, String(value));
    link.dataset.component = value;
    return element("td", { className: "figure" }, link);
  }
  if (kind !== "text") {
    return element("td", { className: "figure" }, value === null ? "" : FORMATS[kind](value));
  }
  const className = value.length > 24 ? "long" : "";
  if (value.length <= LONGEST_CELL) return element("td", { className }, value);
  return element("td", { className, title: value }, cutOff(value, LONGEST_CELL));
}

function compare(a, b) {
  return typeof a === "string" ? collator.compare(a, b) : a - b;
}

// Every word must occur in the row. Rows in which a cell is just what was typed come first.
function matching(rows, columns, query) {
  const typed = query.trim().toLowerCase();
  if (!typed) return rows;
  const searched = range(columns.length).filter((at) => ["text", "component"].includes(columns[at].kind));
  const words = typed.split(/\s+/);
  const [exact, partial] = [[], []];
  for (const row of rows) {
    const cells = searched.map((at) => String(row[at]).toLowerCase());
    if (cells.includes(typed)) exact.push(row);
    else if (words.every((word) => cells.some((text) => text.includes(word)))) partial.push(row);
  }
  return exact.concat(partial);
}

function showTable(id, { columns, rows }, { pageSize = 10, empty = "There is nothing to list." } = {}) {
  const container = byId(id);
  if (!container) return;
  container.className = columns.length > 5 ? "table wide" : "table";
  if (!rows.length) return container.replaceChildren(element("p", { className: "note" }, empty));
  const state = { sorted: null, falling: false, page: 0 };
  const search = element("input", { type: "search", placeholder: "Search", ariaLabel: "Search" });
  const count = element("span", { className: "quiet" });
  const back = element("button", { ariaLabel: "Previous page", onclick: () => draw(state.page - 1) }, "‹");
  const next = element("button", { ariaLabel: "Next page", onclick: () => draw(state.page + 1) }, "›");
  const body = element("tbody");
  const headings = columns.map(({ title, kind }, at) => {
    const sort = () => {
      state.falling = state.sorted === at && !state.falling;
      state.sorted = at;
      draw(0);
    };
    const className = kind === "text" ? "" : "figure";
    return element("th", { className }, element("button", { onclick: sort }, title));
  });

  function draw(page) {
    let shown = matching(rows, columns, search.value);
    const { sorted, falling } = state;
    if (sorted !== null) {
      const known = shown.filter((row) => row[sorted] !== null);
      known.sort((a, b) => compare(a[sorted], b[sorted]) * (falling ? -1 : 1));
      shown = known.concat(shown.filter((row) => row[sorted] === null));
    }
    headings.forEach((heading, at) => {
      heading.ariaSort = at !== sorted ? null : falling ? "descending" : "ascending";
    });
    state.page = page;
    const [first, last] = [page * pageSize, Math.min((page + 1) * pageSize, shown.length)];
    const line = (row) => element("tr", {}, ...row.map((value, at) => cell(value, columns[at].kind)));
    body.replaceChildren(...shown.slice(first, last).map(line));
    count.textContent = shown.length ? `${first + 1}–${last} of ${FORMATS.count(shown.length)}` : "No match";
    [back.disabled, next.disabled] = [page === 0, last === shown.length];
  }

  search.oninput = () => draw(0);
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  container.replaceChildren(
    element("div", { className: "bar", hidden: rows.length <= pageSize }, search, count, back, next),
    element("div", { className: "scroll" }, table),
  );
  draw(0);
}

// The rows of one program or factor, without the column that numbers it.
function rowsOf({ columns, rows }, number) {
  const at = columns.findIndex(({ kind }) => kind === "component");
  const without = (cells) => cells.filter((_, position) => position !== at);
  return { columns: without(columns), rows: rows.filter((row) => row[at] === number).map(without) };
}
