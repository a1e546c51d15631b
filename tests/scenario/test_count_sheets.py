"""The same counts, in the shapes that vendors and engineers give them."""

import datetime
import gzip
import zipfile

import openpyxl
import pytest
import xlwt

from pc_rllib.errors import InputError
from pc_rllib.scenario.counts.count import Ids
from pc_rllib.scenario.counts.reading import read_counts

IDS = Ids(roads={"in", "left", "on", "-7", "8"}, junctions={"J1", "12"})
SEVEN, QUARTER = 7 * 3600, 900
# By approach and turn, from 07:00 and from 07:15.
COUNTED = {("NB", "L"): (10, 12), ("NB", "T"): (100, 1200), ("EB", "T"): (50, 0), ("EB", "R"): (5, 7)}
WIDE = "junction,time,NBL,NBT,EBT,EBR\nJ1,07:00,10,100,50,5\nJ1,07:15,12,1200,0,7\n"

SHAPES = {
    "wide": WIDE,
    "long, as a pivot table with totals": """Intersection;Approach;Turn;Start;End;Volume
J1;Northbound;Left;07:00;07:15;10
;;;07:15;07:30;12
;;Through;07:00;07:15;100
;;;07:15;07:30;1 200
;Northbound total;;;;1322
;Eastbound;Thru;07:00;07:15;50,0
;;;07:15;07:30;-
;;Right;07:00;07:15;5
;;;07:15;07:30;7
;;;;;1384
""",
    "turns across, times as ranges": """Site\tPeriod\tFrom\tL\tT\tR\tTotal
J1\t7:00-7:15 AM\tSouth\t10\t100\tn/a\t110
J1\t7:00-7:15 AM\tWest\tn/a\t50\t5\t55
J1\t7:15-7:30 AM\tSouth\t12\t1,200\tn/a\t1212
J1\t7:15-7:30 AM\tWest\tn/a\t0\t7\t7
J1\t7:00-7:30 AM\tSouth\t22\t1300\tn/a\t1322
""",
    "times across": """Counts of Tuesday
Junction,Direction,Movement,07:00,07:15,Total
J1,N,L,10,12,22
J1,N,T,100,1200,1300
J1,E,T,50,0,50
J1,E,R,5,7,12
""",
    "three header rows, with walkers and summaries": """Study Name,J1
Start Date,07/11/2023
Start Time,7:00 AM

Leg,Oak Ave,,,,Main St,,,,,
Direction,Northbound,,,,Eastbound,,,,,
Start Time,Left,Thru,App Total,Peds CW,Thru,Right,Right on Red,App Total,Peds CW,Int Total
2023-07-11 07:00:00,10,100,110,3,50,4,1,55,2,165
2023-07-11 07:15:00,12,1200,1212,1,0,4,3,7,0,1219
Hourly Total,22,1300,1322,4,50,8,4,62,2,1384
% Approach,1.7%,98.3%,-,-,80.6%,12.9%,6.5%,-,-,-
Lights,20,1290,1310,-,50,8,4,62,-,1372
PHF,0.458,0.271,0.273,-,0.250,0.5,0.333,0.282,-,0.284
""",
    "by where the traffic comes from": """Site Code: J1
Groups Printed- Cars - Trucks - Bikes
,"Oak Ave
From South",,,"Main St
From West",,
Start Time,Left,Thru,Peds,Thru,Right,Peds
07:00 AM,10,100,1,50,5,0
07:15 AM,12,1200,1,,7,0
Total,22,1300,2,50,12,0
""",
    "a column of text within a merged header": """Junction J1
,Northbound,Weather,,Eastbound,Notes,
Time,Left,,Thru,Thru,Notes,Right
07:00,10,dry,100,50,ok,5
07:15,12,wet,1200,0,ok,7
""",
    "a signal timing program's export": """Turning Movement Count
15 Minute Counts
DATE,TIME,INTID,NBL,NBT,NBR,EBT,EBR
7/11/2023,="0700",J1,10,100,*,50,5
7/11/2023,="0715",J1,12,1200,*,0,7
""",
    "classes under each movement": """Junction J1
,NB left,,NB ahead,,EB ahead,,EB right,
Interval ending,Cars,HGV,Cars,HGV,Cars,HGV,Cars,HGV
07.15,9,1,90,10,50,0,5,0
07.30,10,2,1100,100,0,0,6,1
""",
    "a row for each class, in seconds": """node,begin (s),class,NL,NT,ET,ER
J1,25200,car,9,90,50,5
J1,25200,truck,1,10,0,0
J1,25200,bicycle,4,4,4,4
J1,26100,car,12,1200,0,7
""",
    "rates": "junction,time,approach,turn,flow (veh/h)\n"
    + "".join(
        f"J1,{time},{approach},{turn},{4 * count}\n"
        for (approach, turn), counts in COUNTED.items()
        for time, count in zip(("7:00", "7:15"), counts, strict=True)
    ),
    "a summary above, and the peak repeated below": """Intersection,J1
,Left,Through,Right
Northbound,22,1300,
Eastbound,,50,12

,Northbound,,Eastbound,,Unassigned,
,L,T,T,R,T,R
07:00,10,100,50,5,900,9
07:15,12,1200,,7,900,9

Peak hour
,Northbound,,Eastbound,
,L,T,T,R
07:15,12,1200,,7
""",
}


def read(path):
    counts, notices = read_counts([path], IDS)
    assert not notices
    assert {count.place.site[0] for count in counts} == {"J1"}
    assert len({count[:2] for count in counts}) == len(counts)
    return {(*count.place[1:], count.begin_s, count.end_s): count.vehicles for count in counts}


EXPECTED = {
    (*movement, SEVEN + n * QUARTER, SEVEN + (n + 1) * QUARTER): count
    for movement, counts in COUNTED.items()
    for n, count in enumerate(counts)
}


def saved(tmp_path, text, name="counts.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_table_gives_the_same_counts(shape, tmp_path):
    assert read(saved(tmp_path, SHAPES[shape])) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        WIDE.replace("\n", "\r\n").encode("utf-8-sig"),
        WIDE.replace(",", "\t").encode("utf-16"),
        gzip.compress(WIDE.encode()),
        ("sep=;\n" + WIDE.replace(",", " ; ").lower().replace("j1", "J1")).encode(),
        WIDE.replace("07:00", "0.291667").replace("07:15", "0.302083").encode(),
    ],
)
def test_however_it_was_saved(content, tmp_path):
    (tmp_path / "counts.csv").write_bytes(content)
    assert read(tmp_path / "counts.csv") == EXPECTED


@pytest.mark.parametrize("has_totals", [False, True])
def test_a_workbook_with_a_sheet_for_each_class_counts_each_vehicle_once(has_totals, tmp_path):
    sheets = {
        "Lights": [(9, 90, 50, 5), (10, 1100, 0, 6)],
        "Heavy Trucks": [(1, 10, 0, 0), (2, 100, 0, 1)],
        "Pedestrians": [(3, 3, 3, 3)] * 2,
        "Old": [(1, 1, 1, 1)] * 2,
    }
    if has_totals:
        sheets["Totals"] = list(zip(*COUNTED.values(), strict=True))
    book = openpyxl.Workbook()
    book.active.append(["Counted by camera"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in (["Location:", "J1"], [], [None, "Northbound", None, "Eastbound"], ["Time", "L", "T", "T", "R"]):
            sheet.append(row)
        sheet.merge_cells("B3:C3")
        for minute, row in zip((0, 15), rows, strict=True):
            sheet.append([datetime.time(7, minute), *row])
    book["Old"].sheet_state = "hidden"
    book.save(tmp_path / "counts.xlsx")
    assert read(tmp_path / "counts.xlsx") == EXPECTED


def test_a_sheet_goes_by_its_name_and_one_with_the_title_of_another_must_not_contradict_it(tmp_path):
    book = openpyxl.Workbook()
    for name, title, count in (
        ("Oak", None, 5),
        ("12", "Site: Corridor", 6),
        ("AM", "Site: J1", 7),
        ("Odd", "Site: J1", 7),
    ):
        sheet = book.create_sheet(name)
        for row in ([title], ["NBT", "SBT"], [count, 0]):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    counts, _ = read_counts([tmp_path / "a.xlsx"], IDS)
    assert [(count.place.site[0], count.vehicles) for count in counts[::2]] == [("Oak", 5), ("12", 6), ("J1", 7)]
    book["Odd"]["A3"] = 2
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheet Odd: row 3: has 2 vehicles for J1 NB T at 00:00, and sheet AM: row 3"):
        read_counts([tmp_path / "a.xlsx"], IDS)


def test_a_workbooks_error_is_not_read_as_no_vehicles(tmp_path):
    book = openpyxl.Workbook()
    for row in (["junction", "NBT", "SBT"], ["J1", 5, "#REF!"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 2, column 3: '#REF!' is not a number of vehicles"):
        read_counts([tmp_path / "a.xlsx"], IDS)


def test_nor_is_that_of_an_old_workbook(tmp_path):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("counts")
    for number, row in enumerate((["junction", "NBT", "SBT"], ["J1", 5])):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    sheet.row(1).set_cell_error(2, "#REF!")
    workbook.save(tmp_path / "counts.xls")
    with pytest.raises(InputError, match="row 2, column 3: '#REF!' is not a number of vehicles"):
        read(tmp_path / "counts.xls")


@pytest.mark.parametrize("value", ['"string" office:string-value=""', '"float" office:value="0"'])
def test_nor_is_that_of_an_open_document(value, tmp_path):
    def cell(text, kind='"string"'):
        return f"<table:table-cell office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"

    error = cell("#REF!", f'{value} calcext:value-type="error"')
    rows = cell("junction") + cell("NBT") + cell("SBT"), cell("J1") + cell("5") + error
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "counts.ods", "w") as document:
        document.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        document.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        document.writestr("content.xml", f'<table:table table:name="counts">{table}</table:table>')
    with pytest.raises(InputError, match="row 2, column 3: '#REF!' is not a number of vehicles"):
        read(tmp_path / "counts.ods")


def test_a_junction_is_no_total_for_a_word_of_its_name(tmp_path):
    text = "site,NBT,SBT\nPeak Rd,1,1\nAll Saints Way,2,2\nAll sites,3,3\nTotal,3,3"
    counts, _ = read_counts([saved(tmp_path, text)], IDS)
    assert {count.place.site for count in counts} == {("Peak Rd",), ("All Saints Way",)}


def test_each_table_on_a_sheet_belongs_to_the_title_above_it(tmp_path):
    text = "Main St & Oak Ave\nNBT,EBT\n10,20\n\nMain St @ I-75 NB\nNBT,EBT\n30,40\nElm Rd at Ash Ln\n50,60\n"
    counts, _ = read_counts([saved(tmp_path, text)], IDS)
    assert [(count.place.label, count.vehicles) for count in counts[::2]] == [
        ("Main St & Oak Ave NB T", 10),
        ("Main St @ I-75 NB NB T", 30),
        ("Elm Rd at Ash Ln NB T", 50),
    ]
    assert {(count.begin_s, count.end_s) for count in counts} == {(0, 3600)}  # with no time, it is of one hour


@pytest.mark.parametrize(
    "text, expected",
    [
        ("from,to,count\nin,on,30\n-7,8,40", [("in", "on", 30), ("-7", "8", 40)]),
        ("road,turn,volume\n-7,left,30", [("-7", "L", 30)]),
        ("from,to,count\nin,left,30", [("in", "left", 30)]),
        ("time,-7,8\n07:00-08:00,30,40", [("-7", "", 30), ("8", "", 40)]),
        (",-7,,in\ntime,L,T,R\n07:00-08:00,1,2,3", [("-7", "L", 1), ("-7", "T", 2), ("in", "R", 3)]),
        (
            '<data><interval begin="0" end="1:00:00"><edgeRelation from="in" to="on" count="30"/></interval></data>',
            [("in", "on", 30)],
        ),
        (
            '<data><interval begin="0" end="900"><edge id="8" entered="30" departed="4"/></interval></data>',
            [("8", "", 34)],
        ),
    ],
)
def test_roads_may_go_by_their_ids(text, expected, tmp_path):
    counts, _ = read_counts([saved(tmp_path, text)], IDS)
    assert [(*count.place[1:], count.vehicles) for count in counts] == expected


def test_a_column_of_numbers_that_is_not_understood_is_named(tmp_path):
    _, notices = read_counts([saved(tmp_path, WIDE.replace("EBR", "EBX"))], IDS)
    assert notices == [f"{tmp_path / 'counts.csv'}: row 2: the column 'EBX' is not read."]


@pytest.mark.parametrize(
    "text, message",
    [
        (WIDE.replace("1200", "12OO"), "row 3, column 4: '12OO' is not a number of vehicles"),
        (WIDE.replace("1200", "1.200"), "row 3, column 4: '1.200' is not a number"),
        (WIDE.replace("1200", "-3"), "row 3, column 4: '-3' is not a number"),
        (WIDE.replace("1200", "120000"), "row 3: 120,000 vehicles from 07:15 to 07:30 is not between"),
        (WIDE.replace("1200", "1,200"), "row 3: has 7 cells, and its header has 6"),
        ("Title\n\ntime,approach,count\n7:00,NB,ten", "row 4, column 3: 'ten' is not a number"),
        (WIDE[:-5], "row 3: has 4 cells"),
        (WIDE.replace("07:15", "07:75"), "row 3: '07:75' is not a time"),
        (WIDE.replace("07:15", ""), "row 3: has no time"),
        (WIDE.replace("07:00", "1").replace("07:15", "2"), "row 2: '1' is not a time"),
        (WIDE + "J1,07:15,13,1200,0,7", "row 4: has 13 vehicles for J1 NB L at 07:15, and row 3 has 12"),
        (WIDE.rpartition("J1")[0], "row 2: J1 has only one time, which does not say how long"),
        (WIDE.replace("J1,07:00", '"J1,07:00'), "row 2: is not valid CSV"),
        ("time,L,T\n07:00,1,2\n07:15,1,2", "row 2: the turn L has no approach"),
        ("a,b\n1,2", "holds no counts. A table needs a header such as"),
        ("", "holds no counts"),
        ("PK\x03\x04 cut short", "is no workbook, or is damaged"),
        (
            '<turns><interval begin="0" end="9"><edgeRelation from="a" to="b" probability="1"/></interval></turns>',
            "has only a share",
        ),
        ('<data><interval begin="9" end="9"><edge id="a" entered="1"/></interval></data>', "must end after it begins"),
    ],
)
def test_a_fault_is_named_with_its_row(text, message, tmp_path):
    with pytest.raises(InputError) as error:
        read_counts([saved(tmp_path, text)], IDS)
    assert str(error.value).startswith(f"{tmp_path / 'counts.csv'}: ")
    assert message in str(error.value)
