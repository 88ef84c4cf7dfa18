// The address holds all that the reader chose, as in #program-8?group-by=stage, and the page is
// drawn from it. So a link, a reload and Back all give the same page.

const VIEWS = [];
let address = parsed(location.hash);

function parsed(hash) {
  const [place, ...query] = hash.slice(1).split("?");
  return { place, choices: new URLSearchParams(query.join("?")) };
}

// The choice "show" is the program or factor in the explorer. While it is the place, it is left out.
function chosen(name) {
  return name === "show" && COMPONENTS.has(address.place) ? address.place : address.choices.get(name);
}

const shownComponent = () => COMPONENTS.get(chosen("show")) ?? byTrust(DATA.sets[0].components)[0];

// Draw this now, and again whenever one of these choices changes.
function view(names, draw) {
  VIEWS.push({ names, draw, drawn: null });
}

// A link may be to a program of another run, which must not pass for the one that is shown instead.
function noteUnknownPlace() {
  const wanted = address.choices.get("show") ?? address.place;
  const [, noun, number] = wanted.match(/(program|factor)-(.*)$/) ?? [];
  const notice = byId("no-such-place");
  notice.hidden = !noun || COMPONENTS.has(wanted) || byId(wanted) !== null;
  const count = DATA.sets[0]?.components.length ?? 0;
  const known = DATA.grid && count ? ` Its programs are numbered from 0 to ${count - 1}.` : "";
  notice.textContent = notice.hidden ? "" : `There is no ${noun} ${number} on this page.${known}`;
}

function refresh(everything = false) {
  noteUnknownPlace();
  for (const each of VIEWS) {
    const wanted = JSON.stringify(each.names.map(chosen));
    if (everything || wanted !== each.drawn) each.draw();
    each.drawn = wanted;
  }
}

function go(place, changes, isNewStep) {
  const choices = new URLSearchParams(address.choices);
  const show = COMPONENTS.has(place) || !COMPONENTS.has(chosen("show")) ? null : chosen("show");
  for (const [name, value] of Object.entries({ show, ...changes })) {
    if (value) choices.set(name, value);
    else choices.delete(name);
  }
  address = { place, choices };
  refresh();
  const hash = `#${place}${String(choices) && "?"}${choices}`;
  history[isNewStep && hash !== location.hash ? "pushState" : "replaceState"]({ ours: true }, "", hash);
}

// The address then leads to the section of the control that was used.
function choose(control, name, value) {
  const { id } = control.closest("section");
  go(id === "explorer" ? shownComponent().id : id, { [name]: value }, false);
}

function scrollToPlace() {
  const place = COMPONENTS.has(address.place) ? "explorer" : address.place;
  byId(byId("no-such-place").hidden ? place : "no-such-place")?.scrollIntoView();
}

// Fill a menu with [value, label] pairs, and return the position of the chosen one.
function menu(select, options, usual = 0) {
  select.replaceChildren(...options.map(([value, label]) => element("option", { value }, label)));
  const at = options.findIndex(([value]) => value === chosen(select.id));
  select.selectedIndex = at < 0 ? Math.max(0, Math.min(usual, options.length - 1)) : at;
  select.onchange = () => choose(select, select.id, select.value);
  return select.selectedIndex;
}

const asOptions = (names) => names.map((name) => [name, name]);
const componentOptions = (components) =>
  components.map((each) => [each.id, labelOf(each) + (each.recurs === false ? " – does not recur" : "")]);

function followLinks() {
  document.addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='#']");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    const { place, choices } = parsed(link.getAttribute("href"));
    go(place, Object.fromEntries(choices), true);
    scrollToPlace();
  });
  addEventListener("popstate", ({ state }) => {
    address = parsed(location.hash);
    refresh();
    // The browser itself returns to where the reader was in a step of ours.
    if (!state) scrollToPlace();
  });
}
