"""The monthly figures as tables, a chart, a page, JSON and CSV."""
