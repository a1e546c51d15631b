"""SUMO files as people save them, names that SUMO does not escape, and networks that bring no traffic."""

import gzip
import shutil
from types import SimpleNamespace

import pytest

import pc_rllib
import plain_city
from pc_rllib.errors import InputError
from pc_rllib.files.xml_file import read_xml
from pc_rllib.policy.driving import run_episode
from support import prepared

TEXT = '<routes>\n<trip id="Straße é"/>\n</routes>'


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>{TEXT}'


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode(),
        declared("UTF-16").encode("utf-16"),
        declared("UTF-8").encode("utf-16"),
        declared("UTF-16").encode(),
        declared("ISO-8859-1").encode("latin-1"),
        TEXT.encode("utf-16-le"),
        gzip.compress(declared("windows-1252").encode("cp1252")),
    ],
    ids=["bom", "crlf", "utf-16", "resaved-as-16", "resaved-as-8", "latin-1", "no-bom", "gzip"],
)
def test_xml_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.xml").write_bytes(content)
    assert read_xml(tmp_path / "a.xml", 1000) == TEXT.encode()


def test_xml_in_a_code_page_that_it_does_not_declare_is_refused(tmp_path):
    (tmp_path / "a.xml").write_bytes(TEXT.encode("latin-1"))
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read_xml(tmp_path / "a.xml", 1000)


def test_an_ampersand_in_an_edges_id_stays_text(tmp_path):
    net, routes = (text.replace("C1right1", "a&amp;b") for text in (plain_city.network(), plain_city.flows(30)))
    sumocfg = plain_city.write(tmp_path / "city", routes, net=net).with_suffix(".sumocfg")
    pc_rllib.write_cordon(sumocfg, tmp_path / "a.yaml", box=plain_city.BOX)
    assert run_episode(prepared(tmp_path / "a.yaml"), "greedy", 1).row["arrived"] == 60


def test_a_full_disk_is_named(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    with pytest.raises(pc_rllib.RunError, match="the disk is full"):
        prepared("tiny", {"grid.lanes": 3})


def test_a_bare_network_gets_traffic_with_a_peak_that_follows_its_seed(tmp_path):
    (tmp_path / "city.net.xml").write_text(plain_city.network())
    first, again, other = (
        prepared(tmp_path / "city.net.xml", {"traffic": {"seed": seed, "demand_s": 360}}) for seed in (1, 1, 2)
    )
    assert first.files.fingerprint == again.files.fingerprint != other.files.fingerprint
    assert len(first.assignment.compared) == 9
    result = run_episode(first, "fixed", 1)
    assert result.row["arrived"] == result.row["vehicles"] > 100
    series = result.series["network"]
    due = dict(zip(series["time_s"], series["arrived"] + series["running"] + series["backlog"], strict=True))
    assert due[240] - due[120] > 1.3 * (due[60] + due[360] - due[300])
