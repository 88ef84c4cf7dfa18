// Fill the page, and draw it again when its width changes or it is printed.

for (const section of document.querySelectorAll("section")) {
  const link = element("a", { href: `#${section.id}` }, section.querySelector("h2").textContent);
  byId("contents").append(element("li", {}, link));
}
frameCharts();
addTable("study-table", DATA.studies, { pageSize: 20 });
if (DATA.grid) startPrograms();
if (DATA.sets.length) {
  startExplorer();
  startGenes();
  view(["scatter-set", "across", "up", "color-by"], drawScatter);
}
if (DATA.grid && DATA.gene_sets) {
  addTable("gene-sets", DATA.gene_sets, { own: true, pageSize: 5, empty: "It resembles none of the gene sets." });
  addTable("gene-set-table", DATA.gene_sets, { search: searchText, filter: byTrust(DATA.sets[0].components), empty: "No gene set is enriched." });
}
if (DATA.traits) startTraits();
if (DATA.differences) startDifferences(DATA.differences);
if (DATA.fit) startFit(DATA.fit);
refresh();
followLinks();
scrollToPlace();

let [drawnWidth, resizing, folded] = [document.body.clientWidth, null, []];
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => {
    if (isPrinting() || document.body.clientWidth === drawnWidth) return;
    drawnWidth = document.body.clientWidth;
    refresh(true);
  }, 150);
});
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  for (const each of folded) each.open = true;
  document.documentElement.classList.add("printing");
  refresh(true);
});
addEventListener("afterprint", () => {
  for (const each of folded) each.open = false;
  document.documentElement.classList.remove("printing");
  refresh(true);
});
document.body.dataset.ready = "true";
