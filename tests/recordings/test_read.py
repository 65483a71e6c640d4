import gzip
import tracemalloc

import numpy as np
import pytest

from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.recordings import sorting, table
from positioning.recordings.read import iter_readings, read_anchors, read_readings, read_truth

CLEAN = """\
time,anchor,device,rssi
1700000000.125,café,aa:bb:cc:dd:ee:ff,-61.5
1700000001.007,01,tag,-70
"""
ROWS = [(1700000000.125, "café", "aa:bb:cc:dd:ee:ff", -61.5), (1700000001.007, "01", "tag", -70)]
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def rows(readings):
    columns = readings.time.tolist(), readings.anchors(), readings.devices(), readings.rssi.tolist()
    return list(zip(*columns, strict=True))


def timed(first, second, name="time"):
    return (
        CLEAN.replace("1700000000.125", first)
        .replace("1700000001.007", second)
        .replace("time", name)
    )


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
    },
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "header case and units": " Timestamp (s),ANCHOR,Device ID,RSSI [dBm]\n" + FIRST + SECOND,
    "column order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "title": "Readings, by time; 2023\n\n" + CLEAN,
    "empty rows": HEADER + "\n,,,\n" + FIRST + "  \n" + SECOND + ",,,\n\n",
    "empty cells in a row": HEADER + FIRST + ",,,\n" + SECOND,
    "comments": HEADER + "# a, b, c, d\n" + FIRST + "#later\n" + SECOND,
    "joined files": "\ufeff" + HEADER + FIRST + "\ufeff" + HEADER + SECOND,
    "joined files with no mark": HEADER + FIRST + HEADER + SECOND,
    "unsorted": HEADER + SECOND + FIRST,
    "trailing commas": HEADER + (FIRST + SECOND).replace("\n", ",,\n"),
    "notes": HEADER.replace("\n", ",note\n") + FIRST.replace("\n", ',"one,\ntwo"\n') + SECOND,
    "address spelling": CLEAN.replace("aa:bb:cc:dd:ee:ff", "AA-BB-CC-DD-EE-FF"),
    "accent as a character of its own": CLEAN.replace("é", "e\u0301"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "typeset numbers": CLEAN.replace("-70", "−70 dBm"),
    "milliseconds": timed("1700000000125", "1700000001007"),
    "milliseconds by header": timed("1700000000125", "1700000001007", "time_ms"),
    "microseconds": timed("1700000000125000", "1700000001007000"),
    "thousands": timed('"1,700,000,000.125"', '"1.700.000.001,007"'),
    "iso": timed("2023-11-14T22:13:20.125Z", "2023-11-14 23:13:21.007+01:00"),
    "iso with no zone": timed("2023-11-14T22:13:20.125", "2023/11/14 22:13:21.007 UTC"),
}


@pytest.mark.parametrize("block_bytes", [2**20, 7])
@pytest.mark.parametrize("name", VARIANTS)
def test_readings_are_the_same_however_they_were_saved(saved, monkeypatch, name, block_bytes):
    monkeypatch.setattr(table, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(table, "_HEAD_BYTES", 16)
    monkeypatch.setattr(table, "MOST_TITLE_LINES", 3)
    assert rows(read_readings(saved(VARIANTS[name]))) == ROWS


def test_a_guess_of_the_code_page_is_reported_once(saved, caplog):
    read_readings(saved((CLEAN + FIRST * 50).encode("cp1252")))
    [message] = caplog.messages
    assert message.endswith("line 2: not UTF-8, so the file is read as Windows-1252")


def test_a_time_with_no_zone_is_reported_once(saved, caplog):
    read_readings(saved(timed("2023-11-14T22:13:20", "2023-11-14T22:13:21")))
    [message] = caplog.messages
    assert "line 2" in message
    assert "UTC is assumed" in message


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        (FIRST + SECOND, "line 1: no header"),
        (CLEAN.replace("rssi", "rsi"), "line 1: no column 'rssi' .*is it 'rsi'"),
        (CLEAN.replace("rssi", "rssi,RSSI"), "columns 4 and 5 are both 'rssi'"),
        (CLEAN.replace("-70", "weak"), "line 3: rssi 'weak' is not a number"),
        ("title\n" + HEADER + "\n" + SECOND.replace("-70", "x"), "line 4: rssi 'x'"),
        (CLEAN.replace(".", ","), "line 2: 6 cells, but the header has 4; with decimal commas"),
        (CLEAN.replace("café", '"café'), "line 2: a quote is opened"),
        (timed("1", ""), "line 3: time is missing"),
        (timed("01/02/2024 10:00", "1"), "line 2: time '01/02/2024 10:00' may have day or month"),
        (timed("1", "10:00:05"), "line 3: time '10:00:05' is not a time"),
        (timed("1.70000E+12", "1.70000E+12"), "line 2: .* rounded by a spreadsheet"),
        (timed("0.5", '"1,234"'), "line 3: time '1,234' could be 1.234 or 1234"),
        (CLEAN.replace("tag", "1.12233E+11"), "line 3: device .* by a spreadsheet"),
        ("time,anchor,device,rssi,kind\n1,a,b,0,gold", "line 2: kind 'gold' is neither"),
        (timed("45244.92593", "45244.92594"), "line 2: .* count of days"),
        (CLEAN.replace("café", "кухня").encode("cp1251"), "line 2: neither UTF-8 nor Windows"),
        (b"PK\x03\x04...", "save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (VARIANTS["gzip"][:-9], "incomplete gzip"),
        pytest.param(HEADER + "x" * 2**22, "line 2: longer than", id="endless line"),
    ],
)
def test_what_is_wrong_or_ambiguous_names_the_line_and_cause(saved, content, expected):
    with pytest.raises(InputError, match=f"file.csv.*{expected}"):
        read_readings(saved(content))


def test_impossible_strengths_are_read_for_screening_to_count(saved):
    cells = ["127", "+42", "NaN", "", "N/A", "inf", "1e99", "-70"]
    readings = read_readings(saved(HEADER + "".join(f"1,a,b,{cell}\n" for cell in cells) + "2,a,b"))
    assert readings.possible().tolist() == [False] * 7 + [True, False]


def test_optional_columns_may_be_blank(saved):
    text = "time,anchor,device,rssi,Kind,tx_power,power_1m\n1,a,b,0,GOLDEN,4,\n2,a,b,-60,,,-59\n"
    readings = read_readings(saved(text))
    assert readings.golden.tolist() == [True, False]
    np.testing.assert_equal(readings.tx_power_dbm, [4, np.nan])
    np.testing.assert_equal(readings.power_1m_dbm, [np.nan, -59])


def test_a_header_alone_is_an_empty_recording(saved):
    assert len(read_readings(saved(HEADER))) == 0
    assert list(iter_readings(saved(HEADER))) == []


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(table, "BLOCK_BYTES", 4096)
    monkeypatch.setattr(sorting, "RUN_ROWS", 2000)
    monkeypatch.setattr(sorting, "CHUNK_ROWS", 1000)
    monkeypatch.setattr(sorting, "_STRIDE", 16)
    monkeypatch.setattr(sorting, "_IN_MEMORY_BYTES", 1)


def shuffled(count):
    times = np.random.default_rng(0).integers(count // 4, size=count).tolist()
    expected = [(float(t), f"a{i % 7}", f"d{i % 13}", -(i % 100)) for i, t in enumerate(times)]
    return HEADER + "".join("{},{},{},{}\n".format(*row) for row in expected), expected


def test_chunks_of_a_shuffled_file_come_in_order_with_ties_as_written(saved, small_chunks):
    text, expected = shuffled(20_000)
    shares = []
    chunks = list(iter_readings(saved(text), shares.append))
    assert rows(Readings.concatenate(chunks)) == sorted(expected, key=lambda row: row[0])
    assert max(map(len, chunks)) < 1500
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)


def test_memory_does_not_grow_with_the_file(saved, small_chunks):
    def peak(count):
        path = saved(shuffled(count)[0])
        tracemalloc.start()
        assert sum(map(len, iter_readings(path))) == count
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(40_000) < 1.5 * peak(5_000)


def test_truth_takes_decimal_commas_and_units_and_is_sorted(saved):
    truth = read_truth(saved("Time;Device;X (cm);Y;Z\n2;AABBCCDDEEFF;150;4,223;1\n1;b;0;0,5;1\n"))
    assert truth.device.tolist() == ["b", "aa:bb:cc:dd:ee:ff"]
    assert truth.xyz.tolist() == [[0, 0.5, 1], [1.5, 4.223, 1]]


def test_a_row_of_totals_is_no_anchor(saved):
    text = "id,x,y,z\na,1,2,2\nb,3,0,2\n"
    assert len(read_anchors(saved(text + "Total,4,2,4"))) == 2
    assert len(read_anchors(saved(text + "summer house,4,2,2"))) == 3


def test_anchor_ids_stay_text(saved):
    text = "Anchors\nName\tX\tY\tZ\n01\t1,5\t2\t3\n#2\t0\t0\t0\n'=a\t0\t0\t1\n"
    expected = [("01", (1.5, 2, 3)), ("#2", (0, 0, 0)), ("=a", (0, 0, 1))]
    assert read_anchors(saved(text.encode("utf-16"))) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("a,0,0,0\na,1,1,1", r"line 3: the anchor 'a' is listed twice \(first on line 2\)"),
        ("a,0,0,0\nb,1,,1", "line 3: y is missing"),
        (",0,0,0", "line 2: id is empty"),
        ("a,1e9,0,0", "line 2: x '1e9' is beyond the limit"),
        ('a,"1,234",0,0', "line 2: x '1,234' could be 1.234 or 1234"),
    ],
)
def test_a_wrong_anchor_list_names_the_line(saved, lines, expected):
    with pytest.raises(InputError, match=expected):
        read_anchors(saved("id,x,y,z\n" + lines))
