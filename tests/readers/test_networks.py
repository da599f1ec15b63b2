import networkx as nx
import pytest

from readers.errors import InputError
from readers.graphs import read_graph
from readers.tables.records import read_owners, read_records

GML = """graph [ directed 1
  node [ id 0 label "Zürich" Longitude 8.5 Latitude 47.4 ]
  node [ id 1 label "hub" graphics [ x 1 y 2 ] ]
  node [ id 2 label "hub" ]
  node [ id 3 ]
  edge [ source 0 target 1 cost 5 ] edge [ source 0 target 1 cost 2 ] edge [ source 1 target 0 cost 3 ]
  edge [ source 1 target 2 cost 1 ] edge [ source 2 target 3 cost 1 ] edge [ source 3 target 3 ]
]"""


def edges(graph):
    return sorted((*sorted((u, v)), weight) for u, v, weight in graph.edges(data="weight"))


@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight\na,b,1.5\nb,c,2\n",
        "a,b,1.5\nb,c,2\nb,a,7\nc,c,1\n",
        "# backbone\na  b 1.5 # slow\n\nb c 2\n",
        "a b {'weight': 1.5}\nb c {'weight': 2}\n",
        "Links\n\nWeight;To;From;Note\n1,5;b;a;x\n2;c;b;\n;;;\n",
        "source,target,weight\n,,-\na,b,1.5\nb,c,2\n",
        "von,nach,weight\na,b,1.5\nb,c,2\n",
    ],
)
def test_edge_lists(write, text):
    assert edges(read_graph(write(text), "weight")) == [("a", "b", 1.5), ("b", "c", 2)]
    assert edges(read_graph(write(text))) == [("a", "b", None), ("b", "c", None)]


@pytest.mark.parametrize(
    ("text", "nodes"),
    [
        ("node1,node2\nnode2,node3\n", ["node1", "node2", "node3"]),
        ("node1,node2\nx,y\n", ["x", "y"]),
        ("source,target\n0.0,1\n1E+00,\uff12\n", ["0", "1", "2"]),
        ("source,target\n007,1.0\n1.0,NA\n", ["007", "1.0", "NA"]),
        ("New York,Los Angeles\n", ["New York", "Los Angeles"]),
        ("Zu\u0308rich,Bern\nZürich,Chur\n", ["Zürich", "Bern", "Chur"]),
    ],
)
def test_node_names(write, text, nodes):
    assert list(read_graph(write(text))) == nodes


@pytest.mark.parametrize(
    ("text", "weight", "message"),
    [
        ("source,target\na,b\nc\n", None, "line 3: the target is missing"),
        ("source,target\na,#N/A\n", None, "line 2: the target is '#N/A'"),
        ("source,target\n", None, "holds no nodes"),
        ("target,weight\na,1\nb,2\n", None, "needs the columns source and target"),
        ("New York Boston\n", None, "'Boston' is not a weight"),
        ("0,1,1,0\n1,0,0,1\n", None, "line 1 has 4 cells"),
        ("source,target\na,b\n", "cost", "no column 'cost'"),
        ("a,b,1\nb,c,-1\n", "weight", "line 2: the weight must be a positive number"),
        ("a;b;1,200\n", "weight", "ambiguous"),
        (GML, "delay", "has no attribute 'delay'; it has 'cost'"),
        (GML[:-1], None, "not valid GML"),
        ("<graphml><graph>", None, "not valid GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', None, "XML entities"),
    ],
)
def test_bad_graphs(write, text, weight, message):
    with pytest.raises(InputError, match=message):
        read_graph(write(text), weight)


def test_gml_collapses_to_a_simple_graph_with_unique_names(write):
    graph = read_graph(write(GML, "net.gml"), "cost")
    assert edges(graph) == [("3", "hub_2", 1), ("Zürich", "hub", 2), ("hub", "hub_2", 1)]
    assert nx.get_node_attributes(graph, "pos") == {"Zürich": (8.5, 47.4), "hub": (1, 2)}
    assert "1 self-loop dropped, 2 parallel or reverse edges merged" in graph.graph["note"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-2"])
def test_graphml(tmp_path, encoding):
    source = nx.MultiDiGraph([(0, 1, {"km": 4.0}), (1, 0, {"km": 3.0})])
    source.add_node(0, label="Łódź", x=1.0, y=2.0)
    nx.write_graphml(source, tmp_path / "net.xml", encoding=encoding)
    graph = read_graph(tmp_path / "net.xml", "km")
    assert edges(graph) == [("1", "Łódź", 3)]
    assert graph.nodes["Łódź"]["pos"] == (1, 2)


@pytest.mark.parametrize(
    "text",
    [
        "row,agent\n0,a\n1,b\n",
        "0 a\n1 b\n",
        "Owners\n\nAGENT ; Row ; note\na;0;x\nb;1;\n",
        ",link,owner\n0,0.0,a\n1,1.0,b\n",
        "row,agent\n0,a\nrow,agent\n1,b\n0,a\n",
    ],
)
def test_owners(write, text):
    assert read_owners(write(text)) == [("0", "a"), ("1", "b")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("row,agent\nx,a\nx,b\n", "line 3.*line 2 gives it to 'a'"),
        ("row,agent\nx,\n", "line 2: the agent is missing"),
        ("x,a\nrow,agent\ny,b\n", "line 2 is a header"),
        ("x,a,b\n", "3 cells where 2 are expected"),
    ],
)
def test_bad_owners(write, text, message):
    with pytest.raises(InputError, match=message):
        read_owners(write(text))


def test_records(write):
    assert read_records(write("Sites\n\nname; x; y;\n a ;1,5;\n")) == (["name", "x", "y"], [["a", "1,5", ""]])
    with pytest.raises(InputError, match="line 3 has 2 cells"):
        read_records(write("name,x,y\na,1,2\nb,1\n"))
