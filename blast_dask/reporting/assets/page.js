// Fill the page.

for (const section of document.querySelectorAll("section")) {
  const link = element("a", { href: `#${section.id}` }, section.querySelector("h2").textContent);
  byId("contents").append(element("li", {}, link));
}
showTable("study-table", DATA.studies);
if (DATA.grid) {
  drawGrid(choose);
  showTable("overview-table", DATA.overview);
}
if (DATA.sets.length) startExplorer();
if (DATA.gene_sets) showTable("gene-set-table", DATA.gene_sets, { empty: "No gene set is enriched in any program." });
if (DATA.traits) showTable("trait-table", DATA.traits);
if (DATA.fit) startFit(DATA.fit);
document.body.dataset.ready = "true";
