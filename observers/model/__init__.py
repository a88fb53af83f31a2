"""The model: from a `file`, through `schema` and `parser`, to its `definition`.

`expression` and `program` evaluate its equations, `dimensions` checks its units, and `sensors` adds the
errors of a probe. It may import only the loose modules of `observers` below `shell`, and never CasADi.
"""
