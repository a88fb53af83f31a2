"""The report of one run or of several: a page, or its plots alone.

`one_run`, `several_runs` and `against_dilution` say what is plotted, with the help of `panels`. `figures`
draws it, and `page` puts it together with the tables of `summary`. It may import any of the analysis. Only
`figures` loads matplotlib, and only to draw.
"""
