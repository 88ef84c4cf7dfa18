"""Graph files that other programs can read."""

import networkx as nx
import pytest

import blast_dask as bd


@pytest.mark.parametrize("form", ["graphml", "gexf"])
def test_a_control_character_in_a_label_still_gives_xml(tmp_path, form):
    studies = bd.simulate(studies=2, samples=200, genes=20).studies
    labels = [f"g\x01{number}" for number in range(20)]
    arrays = {n: s["expression"].assign_coords(gene=labels) for n, s in studies.children.items()}
    found = bd.network(bd.fit(arrays, shared_rank=2, specific_ranks=1, draws=20), threshold=0.1)
    graph = getattr(nx, f"read_{form}")(bd.write_network(found, tmp_path / f"a.{form}"))
    assert graph.number_of_edges() == found.sizes["edge"] > 0
    assert set(graph) == {label.replace("\x01", "\\x01") for label in found["gene"].to_numpy()}
