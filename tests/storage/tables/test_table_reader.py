"""Tables as people save them give the clean file's numbers, or are refused with the cure."""

import datetime

import numpy as np
import pytest

from fracfem import InputError
from fracfem.storage.tables import sheets
from fracfem.storage.tables.request import Request
from fracfem.storage.tables.table_reader import read_rows

CLEAN = [[0, 1.5], [0.25, -2], [1200, 0.003]]
BODY = "0,1.5\n0.25,-2\n1200,3e-3\n"
NAMED = {"columns": ("TIME", "head")}
HEADED = [
    "time,head\n" + BODY,
    "A test, of May\n\nRows,3\nDate,2024-05-01\ntime,head\ns,1\n" + BODY + ",\n\nTotal,7\nSD,2\n",
    ";[m]\r\nTime;Head\r\n0;1,5\r\n0,25;−2\r\n1 200;0,003",
    "sep=;\ntime;head;\n0;1,5;\n0,25;-2;\n1.200,0;0,003;\n",
    "# time (min), head (m)\n0 1.5\n0.25   -2 # a remark\n  1200\t3D-3",
    "time (min) head (m)\n0 1,5\n0,25 -2\n1200 0,003",
    '"time","head"\r"0","1,5"\r"0,25","-2"\r"1200","0,003"\r',
    'time, head, note\n0, 1.5, "two\nlines"\n0.25, -2,\n"1,200", .003, well #3\n',
    "time\t\thead\n0\t\t1.5\n0.25\t-2\n1200\t0.003\n",
    "#time|head\n0|1.5\n# a pause\n0.25|-2\n0.3|NA\n#N/A|4\n1200|0.003\n",
    ",,\n,time,head\n,0,1.5\n,0.25,-2\n,1200,0.003\n",
]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keys):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_rows(Request(file=tmp_path / "a.csv", **keys))

    return read


def table(rows):
    return np.column_stack([rows.arguments, rows.values]).tolist()


@pytest.mark.parametrize("text", HEADED)
@pytest.mark.parametrize("keys", [{}, NAMED])
def test_every_spelling_gives_the_same_numbers(read, text, keys):
    assert table(read(text, **keys)) == CLEAN


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", " , ", "|", ":"])
def test_a_file_needs_no_header(read, separator):
    assert table(read(BODY.replace(",", separator))) == CLEAN
    assert table(read("A title\n" + BODY.replace(",", separator))) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert table(read("durée,Höhe\n" + BODY, encoding, columns=("DURÉE", "höhe"))) == CLEAN


def test_select_scale_and_rows_left_out(read):
    text = "id,run,c,t\nA3,1,,0\nA3,1.0,5,60\nB,1,x,1\na3 ,1,6,60\nA3,2,7,9\nA3,1,NaN,3\n"
    rows = read(text, columns=("t", 3), select={"ID": "A3", "run": 1}, scale=(1 / 60, 2))
    assert table(rows) == [[1, 10], [1, 12]]
    assert (rows.lines.tolist(), rows.left_out.tolist()) == ([3, 5], [2, 7])


@pytest.mark.parametrize(
    ("first", "second", "keys", "hours"),
    [
        ("2024-02-28", "2024-03-01 06:30", {}, [0, 54.5]),
        ("01/03/2024", "28/02/2024", {}, [48, 0]),
        ("2/28/24 12:00 AM", "3/1/24 1:00 PM", {}, [0, 61]),
        ("01.02.2024", "02.02.2024", {"day_first": True}, [0, 24]),
        ("01/02/2024", "02/02/2024", {"day_first": False}, [0, 744]),
        ("28 Feb 2024", "1 March 2024", {"origin": "2024-02-27T12:00:00"}, [12, 60]),
        ("2024-03-31T01:00+01:00", "2024-03-31T03:00+0200", {}, [0, 1]),
        ("9:30", "26:00:36", {"origin": "09:00:00"}, [0.5, 17.01]),
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_dates_and_clock_times(read, first, second, keys, hours, separator):
    rows = read(f"when,c\n{first},1\n{second},-2\n".replace(",", separator), unit="hour", **keys)
    assert rows.arguments[:, 0] == pytest.approx(hours, abs=1e-12)
    assert rows.values.tolist() == [1, -2]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t;c\n0;1,234\n1;2,500\n", {}, "line 2: '1,234'.*may mean 1234"),
        ("t;c\n0,5;7\n1,5;1.234\n", {}, "line 3: '1.234'.*may mean 1234"),
        ("t,c\n0,1\n0,5,2\n", {}, "line 3.*semicolons"),
        ("0,5, 1,25\n1,5, 2,75\n", {}, "line 1.*semicolons"),
        ("0,1,5\n1,2\n", {}, "line 1.*semicolons"),
        ("t,c\n0,<0.1\n1,2\n", {}, "line 2.*not a number"),
        ("t,c\nabout 0,5\n1,2\n", {}, "line 2.*not a number"),
        ("t,c\n0 s,1 m\n1,2\n", {}, "line 2.*not a number"),
        ("t,c\n0,1\n1,inf\n", {}, "line 3.*not finite"),
        ("t,c\n0,1\nt,c\n1,2\n", {}, "line 3.*put #"),
        ('t,c,n\n0,1,"a\n1,2,b\n2,3,c\n', {}, "line 2.*quote"),
        ("0 1 2\n1 3\n2 4 5\n", {}, "line 2.*Write NA"),
        ("t,c\n01/02/2024,1\n01/03/2024,2\n", {"unit": "day"}, "line 2.*`day_first`"),
        ("t,c\n13/02/2024,1\n02/13/2024,2\n", {"unit": "day"}, "line 3.*no day"),
        ("t,c\n2024-01-02,1\n", {}, "line 2.*`unit`"),
        ("t,c\n23:00,1\n01:00,2\n", {"unit": "hour"}, "line 3.*next day"),
        ("t,c\n0,1\n", {"unit": "day"}, "`scale`"),
        ("t,c\n0,1\n", {"sheet": "a"}, "no workbook"),
        ("time,heat\n0,1\n", NAMED, "line 1.*Did you mean 'heat'"),
        ("time,head,head\n0,1,2\n", NAMED, "columns 2 and 3"),
        ("t,c\n0,1\n", {"columns": (1, 3)}, "no column 3"),
        ("t,c,s\n0,1,A\n", {"select": {"s": "B"}}, "choices are: A"),
        ("t,c\n0,\n1,NA\n", {}, "every row"),
        ("t,c\n", {}, "no row"),
        ("", {}, "no rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(read, text, keys, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(text, **keys)


def test_a_table_beyond_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="at most 5,000,000 lines"):
        read(BODY)


def test_workbooks(tmp_path):
    import openpyxl

    book, file = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [["A title"], [], ["time", "head"], *CLEAN]:
        book.active.append([None, *row])
    later = book.create_sheet("Rain")
    later.append([datetime.datetime(2024, 1, 1), 1.234])
    later.append([datetime.datetime(2024, 1, 2, 12), "0,5"])
    book.save(file)
    assert table(read_rows(Request(file=file))) == CLEAN
    assert read_rows(Request(file=file, **NAMED)).lines.tolist() == [4, 5, 6]
    assert table(read_rows(Request(file=file, sheet="rain", unit="day"))) == [
        [0, 1.234],
        [1.5, 0.5],
    ]
    with pytest.raises(InputError, match="Did you mean 'Rain'"):
        read_rows(Request(file=file, sheet="rainy"))
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(InputError, match="Save it again"):
        read_rows(Request(file=file))
