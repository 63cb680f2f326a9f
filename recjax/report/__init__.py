"""Figures and the HTML page."""

from recjax.report.page import Report, number
from recjax.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, figure, styled, time_axis

__all__ = ["BLUE", "GREEN", "GREY", "INK", "ORANGE", "PURPLE", "Report", "figure", "number", "styled", "time_axis"]
