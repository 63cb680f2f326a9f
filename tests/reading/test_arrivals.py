"""Report dates, versions and imported cases, against filtering the table by date."""

import numpy as np
import pandas as pd
import pytest

import recjax as rj
from recjax.reading import limits
from tests.reading.advice import in_python, in_shell, job_with
from tests.reading.tables import NAN, noted, warned

DAY, FIRST = pd.Timedelta(days=1), pd.Timestamp("2024-01-07")
LIST = "onset,tested\n2024-01-01,2024-01-02\n2024-01-01,2024-01-04\n2024-01-02,2024-01-02\n2024-01-03,2024-01-05\n"
VERSIONS = "date,as_of,cases\n2024-01-01,2024-01-01,2\n2024-01-01,2024-01-02,5\n2024-01-02,2024-01-02,1\n"
equal = np.testing.assert_array_equal


def assert_as_filtered(data, frame, now, width=1, versions=False):
    """`frame` has the columns time, report, group and cases. Each snapshot is the table as it stood on one day."""
    edges = pd.DatetimeIndex(data.dates())
    frame = frame.assign(period=edges.searchsorted(frame.time, side="right") - 1).sort_values("report")
    reports = np.asarray(data.reports).reshape(len(edges) - 1, data.reports.shape[1], -1)
    shape = {"index": range(len(reports)), "columns": data.groups or [""]}
    expected, latest = np.full(reports.shape, NAN), (now - edges[0]).days // width
    for snapshot in range(latest + 1):
        day = now - (latest - snapshot) * width * DAY
        known = frame[frame.report <= day]
        if versions:
            known = known.drop_duplicates(["time", "group"], keep="last")
        sums = known.groupby(["period", "group"]).cases.sum(min_count=1).unstack().reindex(**shape)
        sums = sums.astype(float).clip(lower=0) if versions else sums.astype(float).fillna(0).clip(lower=0)
        if not versions or (known.report > day - width * DAY).any():
            for period in range(max(snapshot - reports.shape[1] + 1, 0), min(snapshot + 1, len(reports))):
                expected[period, snapshot - period] = sums.iloc[period]
    equal(reports, expected)
    equal(np.reshape(data.values, sums.shape), sums)


def made_up(seed, width):
    rng = np.random.default_rng(seed)
    time = FIRST + rng.integers(0, 12 * width, 300) * DAY
    report = time + (rng.geometric(0.5 / width, 300) - 1) * DAY
    frame = pd.DataFrame({"time": time, "report": report, "group": rng.choice(["a", "b"], 300), "cases": 1})
    return frame, FIRST + int(rng.integers(8 * width, 14 * width)) * DAY, rng


@pytest.mark.parametrize("width", [1, 7])
@pytest.mark.parametrize("seed", range(6))
def test_every_layout_gives_the_table_as_it_stood(seed, width):
    frame, now, rng = made_up(seed, width)
    options = {"time": "time", "by": "group", "known_on": now.date(), "period": width, "start": FIRST.date()}
    listed = rj.read(frame.drop(columns="cases"), reported="report", **options)
    assert_as_filtered(listed, frame, now, width)
    assert listed.line_list
    assert set(np.diff(listed.edges)) == {width}
    assert listed.dates()[-2] <= now < listed.dates()[-1]
    assert not warned(listed)
    early = rj.read(frame[frame.report <= now].drop(columns="cases"), reported="report", **options)
    equal(early.reports, listed.reports)

    frame["cases"] = rng.integers(-2, 6, len(frame))
    added = frame.groupby(["time", "report", "group"], as_index=False).cases.sum().sample(frac=1, random_state=seed)
    assert_as_filtered(rj.read(added, reported="report", absent="zero", **options), added, now, width)

    frame["time"] = FIRST + (frame.time - FIRST).dt.days // width * width * DAY
    frame["report"] = now + np.ceil((frame.report - now).dt.days / width) * width * DAY
    frame = frame[frame.report != now - 3 * width * DAY].drop_duplicates(["time", "report", "group"])
    frame["cases"] = rng.permutation(len(frame))
    options["where"] = {"report": {"not": []}}  # random counts look like additions
    assert_as_filtered(rj.read(frame, versions="report", **options), frame, now, width, versions=True)


def test_a_line_list_runs_to_the_day_on_which_it_was_known(read):
    data = read(LIST, reported="tested", known_on="2024-01-04")
    equal(data.values, [2, 1, 0, 0])
    equal(data.reports[:, :4], [[0, 1, 1, 2], [1, 1, 1, NAN], [0, 0, NAN, NAN], [0, NAN, NAN, NAN]])
    assert noted(data, "1 row with 1 case that came after 2024-01-04")
    equal(read(LIST, reported="tested", end="2024-01-07").values, [2, 1, 1, 0, 0, NAN, NAN])
    equal(read(LIST, reported="tested", period="week", start="2024-01-01", end="2024-01-03").edges, [0, 3])
    equal(read(LIST, reported="tested", period="month").reports, [[4, NAN]])


def test_numbered_days_and_timestamps(read):
    days = read("day,report\n0,1\n0,3\n1,1\n2,4\n", reported="report", known_on=3, period=1)
    equal(days.reports, read(LIST, reported="tested", known_on="2024-01-04").reports)
    exact = read("t,report\n0.5,1.5\n1.2,1.3\n1.7,2.5\n", reported="report", known_on=2, period=1)
    equal(exact.reports, [[0, 1, NAN], [1, NAN, NAN]])
    text = "onset,report\n2024-01-01 08:00,2024-01-02 09:00\n2024-01-02 10:00,2024-01-02 10:00\n"
    equal(read(text, reported="report").reports, [[0, 1, NAN], [1, NAN, NAN]])


def test_odd_rows_are_named(read):
    text = LIST + "2024-01-03,2024-01-01\n2024-01-09,2024-01-03\n2024-01-02,\n"
    with pytest.raises(rj.InputError, match="1 case without 'tested'"):
        read(text, reported="tested")
    data = read(text, reported="tested", where={"tested": {"not": [None]}})
    equal(data.values, [2, 1, 2, 0, 0])
    assert data.reports[2, 0] == 1
    for phrase in ("at that time: 1 row with 1 case, first at row 6", "to come: 1 row"):
        assert warned(data, phrase)
    data = read(VERSIONS.replace(",5", ",-5"), reported="as_of")
    equal(data.reports[0, :2], [2, 0])
    assert warned(data, "less than zero, by 3 cases")


def test_versions_that_wander_pause_or_stop(read):
    weeks = pd.date_range("2024-01-06", periods=6, freq="7D")
    came = [weeks[index] + days * DAY for index, days in ((0, 4), (1, 5), (2, 3), (4, 4), (5, 5))]
    rows = [(week, day, 10 + (day - week).days // 7) for day in came for week in weeks if week < day]
    frame = pd.DataFrame(rows, columns=["week_ending", "as_of", "cases"])
    data = rj.read(frame, versions="as_of")
    equal(data.reports[0, :7], [NAN, 10, 11, 12, NAN, 14, 15])
    equal(rj.read(frame, versions="as_of", known_on="2024-03-30").reports, data.reports)


def test_blank_and_unchanged_rows_of_versions(read):
    data = read(VERSIONS + "2024-01-02,2024-01-03,\n2024-01-03,2024-01-03,4\n", versions="as_of")
    equal(data.values, [5, NAN, 4])
    equal(data.reports[:2, :3], [[2, 5, 5], [NAN] * 3])


def test_the_population_is_that_of_the_latest_version(read):
    text = "date,as_of,cases,size\n2024-01-01,2024-01-02,2,90\n2024-01-02,2024-01-02,1,90\n2024-01-02,2024-01-03,3,95\n"
    assert read(text, versions="as_of", population="size").population == 95


def test_late_changes_go_into_the_last_column():
    days = pd.date_range("2024-01-01", periods=150)
    frame = pd.DataFrame({"date": days[[*range(150), 0]], "as_of": days[[*range(150), 140]], "cases": [1] * 150 + [9]})
    for option, final in (("versions", 9), ("reported", 10)):
        data = rj.read(frame, **{option: "as_of"}, cumulative=False)
        equal(data.reports[0, -2:], [1, final])
        assert data.reports.shape == (150, 100)
        assert noted(data, "over 99 periods late")


def test_totals_are_left_out_of_every_report():
    frame = made_up(0, 1)[0].groupby(["time", "report", "group"], as_index=False).cases.sum()
    whole = frame.groupby(["time", "report"], as_index=False).cases.sum()
    both = pd.concat([frame, whole.assign(group="Total")]).assign(imported=lambda rows: rows.cases // 2)
    options = {"time": "time", "reported": "report"}
    expected = rj.read(whole, **options).reports
    equal(rj.read(both, repeated="sum", imported="imported", **options).reports, expected)
    apart = rj.read(both, by="group", imported="imported", population={"a": 900, "b": 800}, **options)
    equal(apart.reports.sum(axis=2), expected)
    assert (apart.total_name, apart.imported.sum()) == ("Total", (frame.cases // 2).sum())
    wide = frame.pivot_table("cases", ["time", "report"], "group", fill_value=0).reset_index()
    equal(rj.read(wide, by=True, **options).reports, apart.reports)


def test_imported_cases(read):
    text = "date,local,imported\n2024-01-01,0,2\n2024-01-02,3,\n2024-01-04,1,0\n"
    data = read(text, imported="imported")
    equal([data.values, data.imported], [[0, 3, NAN, 1], [2, NAN, NAN, 0]])
    equal(read(text, imported="imported", blank="zero", absent="zero").imported, [2, 0, 0, 0])
    assert noted(read(text, count="local"), 'set imported="imported"')
    running = "date,local,imported\n2024-01-01,0,2\n2024-01-02,3,2\n2024-01-03,4,5\n"
    equal(read(running, imported="imported", cumulative=True).imported, [2, 0, 3])


@pytest.mark.parametrize("words", [("yes", "No"), ("1", "0"), ("True", "False"), ("Imported", "locally acquired")])
def test_flags_of_imported_cases(read, words):
    text = "".join(f"{row},{flag}\n" for row, flag in zip(LIST.split(), ["origin", *words, *words], strict=True))
    data = read(text, reported="tested", imported="origin", known_on="2024-01-04")
    equal([data.values, data.imported], [[1, 0, 0, 0], [1, 1, 0, 0]])
    equal(data.reports[0, :4], [0, 0, 0, 1])
    assert warned(read(text + "2024-01-03,2024-01-03,\n", time="onset", imported="origin"), "1 case with ''")
    with pytest.raises(rj.InputError, match="Row 6 has 'perhaps'"):
        read(text + "2024-01-03,2024-01-03,perhaps\n", time="onset", imported="origin")


@pytest.mark.parametrize(
    ("text", "options", "cure"),
    [
        (LIST, {"known_on": "2024-01-03"}, "reported= or versions="),
        (LIST, {"reported": "tested", "versions": "tested"}, "not both"),
        (LIST, {"reported": "tested", "kind": "events"}, "single events"),
        (LIST, {"imported": "tested", "series": "onset"}, "single events"),
        (LIST, {"reported": "tested", "time": "tested"}, "both time and reported"),
        (LIST, {"reported": "tested", "known_on": "2023-01-01"}, "Nothing was known"),
        (LIST, {"reported": "tested", "known_on": "soon"}, "known_on must be"),
        (LIST, {"versions": "tested"}, "use reported="),
        ("onset,delay\n2024-01-01,3\n2024-01-02,1\n", {"reported": "delay"}, "plain numbers"),
        (VERSIONS, {"versions": "as_of", "cumulative": True}, "Running totals"),
        (VERSIONS + "2024-01-02,2024-01-02,3\n", {"versions": "as_of"}, "Rows 4 and 5"),
        (
            "date,as_of,target,value\n"
            + "".join(f"2024-01-0{day},2024-01-06,a,1\n2024-01-0{day},2024-01-06,b,0.2\n" for day in range(1, 6)),
            {"versions": "as_of", "repeated": "sum"},
            'where={"target": "a"}',
        ),
    ],
)
def test_refusals(read, text, options, cure):
    with pytest.raises(rj.InputError, match=cure):
        read(text, **options)


def test_a_triangle_has_a_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRIANGLE", 10)
    with pytest.raises(rj.InputError, match="limit is 10"):
        read(LIST, reported="tested")


def test_only_what_varies_like_reports_gets_a_warning():
    frame = made_up(0, 7)[0][["time", "report"]]
    assert warned(rj.read(frame.rename(columns={"report": "lab"}), time="time"), 'set reported="lab"')
    others = {
        "download": FIRST + 400 * DAY,
        "week": frame.time + (6 - frame.time.dt.day_of_week) * DAY,
        "date_of_death": frame.report,
        "exposed": frame.time - (frame.report - frame.time),
    }
    assert not warned(rj.read(frame[["time"]].assign(**others), time="time"), "reported=")


@pytest.mark.parametrize("options", [{}, {"time": "date"}, {"time": "date", "repeated": "sum"}])
def test_advice_leads_to_versions(read, tmp_path, options):
    with pytest.raises(rj.InputError) as error:
        read(VERSIONS, **options)
    assert {"versions": "as_of"} in in_python(str(error.value))
    assert "repeated=" not in str(error.value)
    overrides = in_shell(job_with(tmp_path / "table.csv", []).as_options(str(error.value), "data"))
    assert "data.versions=as_of" in overrides


def renamed(frame, *columns):
    frame = frame[list(columns)].set_axis(["time", "report", "group", "cases"], axis=1)
    return frame.assign(time=pd.to_datetime(frame.time), report=pd.to_datetime(frame.report))


def test_ebola_as_it_stood(data_dir):
    path = data_dir / "ebola_sierra_leone_2014.csv"
    frame = pd.read_csv(path).set_axis(["time", "report", "group"], axis=1).assign(cases=1)
    frame[["time", "report"]] = frame[["time", "report"]].apply(pd.to_datetime, format="%d-%b-%y")
    data = rj.read(path, reported="date_of_sample_tested", known_on="2014-09-21", by="district", period="week")
    assert_as_filtered(data, frame, pd.Timestamp("2014-09-21"), 7)
    assert warned(rj.read(path, time="date_of_symptom_onset"), "set reported=")


@pytest.mark.parametrize(
    ("name", "columns", "now", "width"),
    [
        ("sari_germany", ("week_end", "report_date", "age_group", "cases"), "2025-01-12", 7),
        ("covid_germany_daily", ("reference_date", "report_date", "age_group", "count"), "2021-07-01", 1),
    ],
)
def test_german_triangles(data_dir, name, columns, now, width):
    path = data_dir / "nowcasts" / f"{name}.csv"
    data = rj.read(path, reported="report_date", by="age_group", known_on=now)
    assert_as_filtered(data, renamed(pd.read_csv(path), *columns), pd.Timestamp(now), width)


def test_versions_of_the_hubs(data_dir):
    path = data_dir / "hubs" / "covid-time-series.parquet"
    data = rj.read(path, versions="as_of", by="location", where={"target": "wk inc covid hosp"})
    frame = pd.read_parquet(path).query("target == 'wk inc covid hosp'")
    frame = renamed(frame, "target_end_date", "as_of", "location", "observation")
    assert_as_filtered(data, frame, pd.Timestamp("2025-09-27"), 7, versions=True)
    assert data.total_name == "US"
    with pytest.raises(rj.InputError, match="several measures"):
        rj.read(path, versions="as_of", by="location")
    path = data_dir / "flusight" / "vintages.parquet"
    data = rj.read(path, versions="reference_date", by="location", known_on="2024-03-02")
    frame = renamed(pd.read_parquet(path), "date", "reference_date", "location", "value")
    last = frame[frame.report == "2024-03-02"].pivot_table("cases", "time", "group", dropna=False)
    equal(data.values, last)


def test_a_whole_version_after_a_long_break_is_no_stray_report():
    weeks = pd.date_range("2024-01-06", periods=50, freq="7D")
    rows = [(week, as_of, 10) for as_of in [*weeks[:12], weeks[-1]] for week in weeks[weeks <= as_of]]
    counts = rj.read(pd.DataFrame(rows, columns=["week", "as_of", "cases"]), time="week", versions="as_of")
    assert counts.total == 500
