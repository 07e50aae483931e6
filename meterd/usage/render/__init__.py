"""Shows the monthly figures as tables, a chart, a page, JSON and CSV.

`tables` formats the figures once, for both the terminal and HTML. `page` puts them together with
the `chart`, and the receiver's pages use the same parts, so that both sides see the same report.
All HTML is built with `markup`, which escapes text by default. `export` writes JSON and CSV.
"""
