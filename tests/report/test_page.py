import io
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

import recjax as rj
from recjax.report import Report, figure, number, styled, time_axis
from recjax.report.style import scatter


class Page(HTMLParser):
    """The tags, attributes and text that a browser would find."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def filled_with(text):
    report = Report(text, text)
    report.warn(text)
    report.notes.append(text)
    report.verdict(text, False, text)
    report.section(text)
    report.text(text)
    report.bullets([text])
    report.table([text], [[text]], text)
    return Page(report.html(text))


@given(st.lists(st.sampled_from(["<script>", "</td>", '"', "'", " onload=", "&amp;", "<!--", "a"]), min_size=1))
def test_any_text_stays_text(pieces):
    text = "".join(pieces) + "§"
    page, plain = filled_with(text), filled_with("§")
    assert page.tags == plain.tags
    assert [name for name, _ in page.attributes] == [name for name, _ in plain.attributes]
    assert page.text == plain.text.replace("§", text)


def test_warnings_come_first_and_once():
    report = Report("Title", "The lead")
    report.text("The body")
    report.warn("Beware", "Beware")
    text = Page(report.html()).text
    assert text.count("Beware") == 1
    assert text.index("Beware") < text.index("The lead") < text.index("The body")


def test_figures_are_embedded_and_take_dollar_signs_as_text():
    report = Report("Title")
    with styled():
        drawing, axes = figure()
        axes.loglog([1, 1000], [0.5, 3], label=r"$\nonsense{$")
        axes.set_xlabel(r"$\frac$")
        axes.legend()
        report.figure("lines", drawing, '"><script>')
        assert {"1", "10", "100", "1,000"} <= {label.get_text() for label in axes.get_xticklabels()}
    page = Page(report.html())
    assert "script" not in page.tags
    assert [value[:22] for name, value in page.attributes if name in ("src", "href")] == ["data:image/png;base64,"]
    assert imread(io.BytesIO(report.images["lines"])).shape[1] == 1200


def test_the_time_axis_shows_dates_where_there_are_any():
    dated = rj.Counts.from_bins([0, 1], [1], time_unit="week", origin="2024-01-07")
    assert time_axis(figure()[1], dated)([2.0]) == np.datetime64("2024-01-21")
    assert time_axis(figure()[1], rj.Counts.from_bins([0, 1], [1]))([2.0]) == 2.0


def test_a_sample_of_dots_keeps_the_rare_high_ones():
    heights = np.zeros(100_000)
    heights[[7, 50_002]] = 1.0
    drawn = scatter(figure()[1], np.arange(len(heights)), heights, keep=heights).get_offsets()
    assert len(drawn) < 50_000
    assert drawn[:, 1].sum() == 2


@pytest.mark.parametrize(("value", "text"), [(1235007.4, "1,235,007"), (-0.00491234, "-0.004912"), (np.inf, "inf")])
def test_numbers(value, text):
    assert number(value) == text
