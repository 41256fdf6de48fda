import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx
from synthetic import PROFILE, hourly, notes, ramp

from hdmap_gym import InputError

HOURS, QUARTERS = ramp("2025-05-26", days=8), ramp("2025-05-26", days=8, minutes=15)


def spelled(table=HOURS, **columns):
    def cells(form):
        return table.time.dt.strftime(form) if isinstance(form, str) else form

    return pd.DataFrame(
        {**{name: cells(form) for name, form in columns.items()}, "cars": table.cars}
    )


def numbered(form):
    return HOURS.time.dt.strftime(form).astype(int)


PLACE = QUARTERS.index % 96
DATED = {
    "yymmdd": spelled(Datum="%y%m%d", Stunde=HOURS.time.dt.hour + 1),
    "ddmmyy without its zero": spelled(date=numbered("%d%m%y"), hour="%H"),
    "ddmmyyyy": spelled(fecha=numbered("%d%m%Y"), hora="%H"),
    "mmddyyyy": spelled(date="%m%d%Y", time="%H%M"),
    "yyyymmddhh": spelled(stamp="%Y%m%d%H"),
    "yymmddhhmm": spelled(stamp="%y%m%d%H%M"),
    "compact with a time": spelled(when="%y%m%d %H:%M"),
    "short headers": spelled(QUARTERS, Yr="%Y", M="%m", D="%d", HH="%H", MM="%M"),
    "two MM": spelled(QUARTERS, YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "german": spelled(Tag="%d", Monat="%m", Jahr="%Y", Std="%H"),
    "a weekday headed day": spelled(Year="%Y", Month="%B", Day="%A", Date="%d", Time="%H:%M"),
    "quarters from 0": spelled(QUARTERS, date="%F", interval=PLACE),
    "quarters from 1": spelled(QUARTERS, date="%F", period=PLACE + 1),
    "periods": spelled(
        date="%F",
        time=HOURS.time.dt.strftime("%I:%M-")
        + (HOURS.time + pd.Timedelta("1h")).dt.strftime("%I:%M%p"),
    ),
    "no header for the date": spelled(x="%y%m%d", hour="%H"),
    "24:00 saved as 00:00": spelled(
        date="%F", time=(HOURS.time + pd.Timedelta("1h")).dt.strftime("%H:%M")
    ),
    "empty bins of speed": spelled(date="%F", time="%H:%M").assign(
        **{f"{speed}-{speed + 9} mph": "" for speed in range(0, 100, 10)}
    ),
    "a date with an offset": spelled(date="%Y/%m/%d 00:00:00+00", hour="%H"),
    "a drifting clock": HOURS.assign(time=HOURS.time - pd.to_timedelta(HOURS.index // 20, "ms")),
}
DATED["the same, newest first"] = DATED["24:00 saved as 00:00"][::-1]


@pytest.mark.parametrize("name", DATED)
def test_whole_dates(read, name):
    traffic = read(DATED[name])
    assert hourly(traffic) == approx(PROFILE)
    assert (traffic.understood["first"], traffic.understood["last"]) == (
        "2025-05-26 00:00",
        "2025-06-03 00:00",
    )


def test_compact_dates_that_could_be_either(read):
    day = spelled(HOURS[:24], date="%y%m%d", hour="%H")
    with pytest.raises(InputError, match="--date-order dmy or ymd"):
        read(day)
    assert read(day, date_order="ymd").understood["first"] == "2025-05-26 00:00"


@pytest.mark.parametrize(
    "columns",
    [{"Date": "%d", "Day of the week": "%A"}, {"day": "%a %d"}, {"date": "%a %d %b"}],
    ids=str,
)
@pytest.mark.parametrize(("start", "days"), [("2025-05-26", 14), ("2025-01-27", 42)])
def test_a_day_of_the_month_with_a_weekday(read, columns, start, days):
    table = ramp(start, days)
    table["cars"] *= table.time.dt.day_of_week + 1
    traffic = read(spelled(table, Time="%I:%M:%S %p", **columns))
    assert traffic.rates("weekhour")[0][:, 0] * 3600 == approx(
        np.outer(range(1, 8), PROFILE).ravel()
    )
    assert traffic.understood["hours_observed"] == 24 * days
    assert "20" not in traffic.understood["first"]  # no year is made up


def test_the_same_partial_dates_again_are_another_direction(read):
    weeks = spelled(ramp("2025-02-03", 28), day="%d", weekday="%a", hour="%H")
    ways = pd.concat([weeks.assign(dir="to town"), weeks.assign(dir="from town")])
    assert hourly(read(ways, sum_over=["dir"])) == approx(2 * PROFILE)


def test_a_typical_day_has_no_weekday_and_no_period(read):
    day = spelled(HOURS[:24], hour="%H")
    assert hourly(read(day)) == approx(PROFILE) and not read(day).knows_weekdays
    with pytest.raises(InputError, match="no whole dates"):
        read(day, since="2025-01-01")


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Australia/Adelaide", "2025-10-04"),
        ("Australia/Adelaide", "2025-04-05"),
        ("America/St_Johns", "2025-11-01"),
        ("Pacific/Chatham", "2025-09-27"),
        ("Asia/Kolkata", "2025-03-29"),
    ],
)
def test_zones_off_the_hour(read, zone, start):
    table = ramp(start, 3, 15, zone)
    aware = pd.date_range(start, periods=len(table), freq="15min", tz=zone)
    for times, flags in (
        (table.time, {"timezone": zone}),
        (aware, {}),
        (aware.tz_convert("UTC"), {"timezone": zone}),
    ):
        traffic = read(table.assign(time=times), **flags)
        assert hourly(traffic) == approx(PROFILE)
        assert traffic.understood["rows_used"] == len(table)


@pytest.mark.parametrize("start", ["2025-03-29", "2025-10-25"])
def test_ends_of_intervals_over_a_change_of_the_clock(read, start):
    table = ramp(start, 4, zone="Europe/Berlin")
    ends = table[:-1].assign(time=table.time[1:].to_numpy())
    assert hourly(read(ends, stamp="end", timezone="Europe/Berlin")) == approx(PROFILE)


def test_a_filler_for_the_hour_that_never_was(read):
    table = ramp("2025-03-29", 3)
    table.loc[26, "cars"] = 0
    assert hourly(read(table, timezone="Europe/Berlin")) == approx(PROFILE)


@pytest.mark.parametrize(
    ("zone", "missing", "changes"),
    [
        ("America/Chicago", "2025-03-30 02:00", ["2025-03-09", "2025-11-02"]),
        ("Europe/Berlin", "2025-03-09 02:00", ["2025-03-30", "2025-10-26"]),
    ],
)
def test_one_clock_has_one_rule(read, zone, missing, changes):
    table = ramp("2025-03-01", 250, zone=zone)
    said = read(table[table.time != missing]).understood["notes"]
    assert [note[-17:-7] for note in said if "The clock" in note] == changes


def workbook(path, header, rows, formats):
    book = openpyxl.Workbook()
    for row in [header, *rows]:
        book.active.append(row)
    for letter, form in zip("AB", formats, strict=False):
        for cell in book.active[letter][1:]:
            cell.number_format = form
    book.save(path)
    return path


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: change(name, archive.read(name)) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def book(tmp_path):
    rows = [(45_800 + at / 24 - 5e-3 / 86_400, PROFILE[at % 24]) for at in range(48)]
    return workbook(tmp_path / "book.xlsx", ["time", "cars"], rows, ["yyyy-mm-dd hh:mm"])


def test_a_workbooks_times_that_are_milliseconds_early(read, book):
    assert hourly(read(book)) == approx(PROFILE)


@pytest.mark.parametrize("form", ["hh:mm", "[h]:mm", "General"])
def test_a_workbooks_24_00(read, tmp_path, form):
    days = [datetime.date(2025, 5, 12 + at // 24) for at in range(48)]
    rows = [(day, (at % 24 + 1) / 24, PROFILE[at % 24]) for at, day in enumerate(days)]
    path = workbook(tmp_path / "book.xlsx", ["date", "time", "cars"], rows, ["yyyy-mm-dd", form])
    traffic = read(path)
    assert hourly(traffic) == approx(PROFILE) and "the end of" in notes(traffic)


def test_a_date_that_is_merged_over_its_rows(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append([])
    book.active.append([None, "date", "hour", "cars"])
    for at in range(48):
        book.active.append([None, datetime.date(2025, 5, 12 + at // 24), at % 24, PROFILE[at % 24]])
    for cells in ("B3:B26", "B27:B50"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "book.xlsx")
    traffic = read(tmp_path / "book.xlsx")
    assert hourly(traffic) == approx(PROFILE) and traffic.understood["rows_used"] == 48


def test_a_workbook_in_strict_form_with_an_empty_fill(read, book):
    def strict(_, content):
        return content.replace(b"<fill><patternFill /></fill>", b"<fill/>").replace(
            b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
        )

    assert hourly(read(rewritten(book, strict))) == approx(PROFILE)


@pytest.mark.parametrize("part", ["sheet1.xml", "workbook.xml", "the archive"])
def test_a_damaged_workbook(read, book, part):
    rewritten(book, lambda name, text: text[: len(text) // 2] if name.endswith(part) else text)
    if part == "the archive":
        book.write_bytes(book.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged"):
        read(book)


def test_a_stray_cell_far_away_is_refused_before_it_fills_the_memory(read, book):
    loaded = openpyxl.load_workbook(book)
    loaded.active["ZZ900000"] = "stray"
    loaded.save(book)
    with pytest.raises(InputError, match="row 900,000 and column 702"):
        read(book)
