"""Plots and the HTML report. Matplotlib, ArviZ and Jinja are imported on first use."""
