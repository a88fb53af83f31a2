"""The report of one run or of several: a page, or its plots alone.

`panels` and `against_dilution` say what is plotted, `figures` draws it, and `page` puts it together with the
tables of `summary`. It may import any of the analysis. Only `figures` loads matplotlib, and only to draw.
"""
