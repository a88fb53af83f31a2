"""Results from the lab, entered in a run's log at any later time.

`results` checks one and `sheet` a spreadsheet of them, `timing` says when they were drawn, and `entries`
writes them to the log. Of the analysis, it imports only `recorded`.
"""

from hil.analysis.lab.entries import enter_sample, enter_sheet, enter_withdrawal, list_samples, retract_sample

__all__ = ["enter_sample", "enter_sheet", "enter_withdrawal", "list_samples", "retract_sample"]
