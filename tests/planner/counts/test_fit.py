from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import synthetic
from pytest import approx

import hdmap_gym as hg

TABLE = synthetic.counts()
TABLE["car"] += 500  # some counts need a thousands separator
CLEAN = TABLE.to_csv(index=False)


@pytest.fixture
def fit(cli):
    def fit(content, *flags, key="column=", refused=False):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        Path("synthetic.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        arguments = "fit", "synthetic.csv", *synthetic.flags(key), *flags
        if refused:
            return cli.refusal(*arguments)
        return hg.Problem(**cli.json(*arguments)["problem"]).arrivals

    return fit


def spelled(**columns):
    times = {name: TABLE.time.dt.strftime(form) for name, form in columns.items()}
    return TABLE.drop(columns="time").assign(**times)


def grouped(mark):
    return TABLE.assign(car=[f"{count:,}".replace(",", mark) for count in TABLE.car])


SAVINGS = {
    "clean": CLEAN,
    "semicolons": TABLE.astype({"van": float}).to_csv(index=False, sep=";", decimal=","),
    "utf-16 tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "windows": TABLE.assign(road="Straße")
    .to_csv(index=False, lineterminator="\r\n")
    .encode("cp1252"),
    "thousands": grouped(","),
    "thousands dots": grouped(".").to_csv(index=False, sep=";"),
    "title and totals": f"Synthetic road\n\n{CLEAN}\nTotal,{TABLE.car.sum()},{TABLE.van.sum()}\n",
    "shuffled": TABLE.sample(frac=1, random_state=0),
    "repeated": pd.concat([TABLE, TABLE[5:30]]),
    "day first": spelled(date="%d.%m.%Y", time="%H:%M"),
    "month first": spelled(time="%m/%d/%y %I:%M %p"),
    "month names": spelled(date="%a %d %b %Y", hour="%H"),
    "fractions": spelled(time="%Y-%m-%dT%H:%M:%S.250Z"),
    "year last": spelled(time="%a %b %d %H:%M:%S %Y"),
    "date last": spelled(time="%H:%M %d/%m/%Y"),
    "unix": TABLE.assign(time=TABLE.time.astype("datetime64[s]").astype(int)),
    "iso": spelled(time="%Y-%m-%dT%H:%M:%S+01:00"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_however_the_counts_were_saved(fit, saving):
    zone = ["--timezone=UTC"] * (saving in ("fractions", "unix"))
    assert fit(SAVINGS[saving], *zone) == approx(synthetic.chances(TABLE), rel=1e-10)


def test_a_workbook(fit):
    TABLE.to_excel("book.xlsx", index=False, startrow=2)
    assert fit(Path("book.xlsx").read_bytes()) == approx(synthetic.chances(TABLE), rel=1e-10)


def test_a_row_for_each_interval_and_class(fit):
    long = TABLE.melt("time", var_name="class", value_name="count")
    assert "--count-column" in fit(long, key="class=", refused=True)
    assert fit(long, "--count-column=count", key="class=") == approx(synthetic.chances(TABLE))


def test_a_missing_count_is_not_zero(fit):
    holed = TABLE.astype({"van": float})
    holed.loc[3:9, "van"] = np.nan
    assert fit(holed) == approx(synthetic.chances(holed))
    assert "--missing" in fit(holed.fillna(-1), refused=True)
    assert fit(holed.fillna(-1), "--missing=-1") == approx(synthetic.chances(holed))


@pytest.mark.parametrize("start", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
def test_daylight_saving(fit, start, form):
    table = synthetic.counts(start, zone="Europe/Berlin")
    assert fit(table.assign(time=table.time.dt.strftime(form))) == approx(synthetic.chances(table))


def test_utc_is_told_in_local_hours_when_asked(fit):
    table = synthetic.counts("2025-03-29", zone="Europe/Berlin")
    utc = table.assign(time=table.time.dt.tz_convert("UTC"))
    assert fit(utc, "--timezone=Europe/Berlin") == approx(synthetic.chances(table))


def test_a_log_gives_back_the_rates_that_made_it(fit):
    found = fit(synthetic.log(), key="class=")
    assert found == approx(synthetic.chances(synthetic.counts(days=2)), rel=0.01)
    per_hour = -np.log1p(-found) * 60 / synthetic.SHARES
    assert (abs(per_hour - synthetic.HOURLY) < 4 * np.sqrt(synthetic.HOURLY / 2)).all()


def test_a_logs_outage_and_copied_rows_change_no_rate(fit):
    rows, table = synthetic.log(), synthetic.counts(days=2)
    off = "2025-01-13 10:00", "2025-01-13 14:59:59"
    rows = rows[~rows.time.between(*off)]
    expected = synthetic.chances(table[~table.time.between(*off)])
    assert fit(pd.concat([rows, rows[:500]]), key="class=") == approx(expected, rel=0.01)


def test_a_logs_classes_in_any_spelling(fit):
    rows = synthetic.log()
    spellings = np.resize(["car", "CAR.", " \uff43\uff41\uff52"], len(rows))
    messy = rows.assign(**{"class": np.where(rows["class"] == "car", spellings, "Van")})
    assert fit(messy, key="class=") == approx(fit(rows, key="class="))


@pytest.mark.parametrize("start", ["2025-03-29", "2025-10-25"])
def test_a_log_over_a_change_of_the_clock(fit, start):
    rows = synthetic.log(start=start, zone="Europe/Berlin")
    rows["time"] = rows.time.dt.tz_localize(None)
    expected = synthetic.chances(synthetic.counts(start, days=2, zone="Europe/Berlin"))
    assert fit(rows, key="class=") == approx(expected, rel=0.01)


def test_no_states_or_one_for_each_hour_of_the_week(fit):
    mean = TABLE[["car", "van"]].mean().to_numpy()
    assert fit(CLEAN, "--by=none")[0] == approx(1 - np.exp(-mean / 60 * synthetic.SHARES))
    week = synthetic.counts(days=7)  # from a Monday
    expected = 1 - np.exp(-week[["car", "van"]].to_numpy() / 60 * synthetic.SHARES)
    assert fit(week, "--by=weekhour") == approx(expected)


def test_an_ambiguous_date_order(fit):
    day = synthetic.counts("2025-02-03", days=1)
    text = day.to_csv(index=False, date_format="%d/%m/%Y %H:%M")
    assert "--date-order" in fit(text, refused=True)
    assert fit(text, "--date-order=dmy") == approx(synthetic.chances(day))


@pytest.mark.parametrize("column", ["site", "spot"])
def test_several_sites(fit, column):
    both = pd.concat([TABLE.assign(**{column: "A"}), TABLE.assign(**{column: "B"}, car=7)])
    assert f'--where "{column}=A"' in fit(both, refused=True)
    assert fit(both, f"--where={column}=A") == approx(synthetic.chances(TABLE))
    summed = TABLE.assign(car=TABLE.car + 7, van=2 * TABLE.van)
    assert fit(both, f"--sum-over={column}") == approx(synthetic.chances(summed))


def two_surveys(column, early, late):
    """The same counts for each label; the labels change after the first day."""
    spans = ((TABLE[:24], early), (TABLE[24:], late))
    return pd.concat(span.assign(**{column: label}) for span, labels in spans for label in labels)


def test_directions_renamed_between_surveys_are_one_road(fit, cli):
    table = two_surveys("direction", "NS", "EW")
    doubled = TABLE.assign(car=2 * TABLE.car, van=2 * TABLE.van)
    assert fit(table, "--sum-over=direction") == approx(synthetic.chances(doubled))
    one_way_lost = synthetic.chances(doubled[:-1])
    assert fit(table[:-1], "--sum-over=direction") == approx(one_way_lost)
    flags = *synthetic.flags(), "--sum-over=direction", "--out=site.toml"
    assert "E+W, N+S" in cli("fit", "synthetic.csv", *flags).out


@pytest.mark.parametrize(
    ("column", "early", "late"),
    [("site", "AB", "CD"), ("lane", "12", "23"), ("direction", "N", "S"), ("dir", "NS", "E")],
)
def test_a_sum_that_is_never_whole_names_its_column(fit, column, early, late):
    table, summed = two_surveys(column, early, late), f"--sum-over={column}"
    message = fit(table, summed, refused=True)
    assert f"values of '{column}'" in message and "--where" in message
    first = TABLE[:24].assign(car=len(early) * TABLE.car, van=len(early) * TABLE.van)
    assert fit(table, summed, f"--until={TABLE.time[24]}") == approx(synthetic.chances(first))


def test_hours_never_observed(fit, cli):
    daytime = TABLE[TABLE.time.dt.hour.between(7, 18)]
    assert "--unobserved" in fit(daytime, refused=True)
    assert fit(daytime, "--unobserved=skip") == approx(synthetic.chances(daytime))
    assert not fit(daytime, "--unobserved=zero")[:7].any()
    assert "--by none" not in fit(
        daytime, refused=True
    )  # which would give the night the day's rate
    assert "--unobserved" in fit(daytime, "--by=none", refused=True)
    said = cli("fit", "synthetic.csv", *synthetic.flags(), "--unobserved=skip").out
    assert "from 19:00 to 07:00" in said and "the map ages" in said


def test_a_loss_in_hours(cli):
    Path("synthetic.csv").write_text(CLEAN)
    arguments = "fit", "synthetic.csv", *synthetic.flags()
    assert cli.json(*arguments, "--loss=deadline:2h")["problem"]["loss"] == "deadline:120"
    assert "--loss: must be" in cli.refusal(*arguments, "--loss=cubic")


def test_it_says_what_it_understood_and_lists_what_it_found(cli):
    Path("synthetic.csv").write_text(SAVINGS["title and totals"])
    printed = cli("fit", "synthetic.csv", *synthetic.flags(), "--out=site.toml").out
    assert "counts every 1 h" in printed and "1 totals" in printed
    assert hg.load_problem("site.toml").state_count == 24 and Path("site.png").exists()
    synthetic.log().to_csv("log.csv", index=False)
    assert set(cli.json("fit", "log.csv")["columns"][2]["values"]) == {"car", "van"}
