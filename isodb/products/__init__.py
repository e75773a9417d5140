"""Plots, exports and the report. Each fetches its rows, and draws or writes them."""
