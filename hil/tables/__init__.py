"""Tables as labs and instruments really save them: the one `reader`, and the `writer`.

The reader takes cells from `sources` and `workbooks`, finds the `header`, and hands the `rows` to `columns`
and `time_column`, the later ones in `bulk` where it can. `layout` is what a user may say about a file.
It imports none of hil's other folders.
"""
