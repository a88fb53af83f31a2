"""Plots in Braille dots. `traces` makes charts from a run's history, and `chart` draws any chart on a
`canvas`, by its `scales`. Nothing here imports `screens` or Textual.
"""
