"""Fitting, uncertainty, residuals, declustering and forecasts."""
