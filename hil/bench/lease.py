"""One client's hold on the bench."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from drivers.capture import Trial
from drivers.host import Host
from hil.bench.messages import Attach, DoseReport, Report, Rested, encode
from hil.record.directory import RunDirectory


@dataclass(eq=False)
class Lease:
    host: Host
    send: Callable[[Report], None]
    terms: Attach = field(default_factory=lambda: Attach("", {}))
    trial: Trial | None = None  # of a water test
    zero_s: float = 0.0
    expires_s: float = math.inf
    is_revoked: bool = False
    is_released: bool = False
    is_over: bool = False
    _last_words: dict[tuple[str, type], Report] = field(default_factory=dict)

    def tell(self, report: Report) -> None:
        """Never blocks for the client.

        What it is no longer there to hear of its pumps is left in its folder.
        """
        if not self.is_over:
            self.send(report)
        if isinstance(report, DoseReport | Rested):
            self._last_words[report.pump, type(report)] = report
            if isinstance(report, DoseReport) and report.most_ml is None:
                self._last_words.pop((report.pump, Rested), None)

    def leave_word(self, rested: str | None) -> None:
        """Write those words down, and that this pump is at rest."""
        if self.terms.folder and (self.is_over or self.is_revoked):
            run, words = RunDirectory(Path(self.terms.folder)), list(self._last_words.values())
            known: list[Report] = [word for word in words if isinstance(word, DoseReport)]
            known += [word for word in words if isinstance(word, Rested) and word.last_dose is not None]
            with suppress(OSError):
                if known:
                    run.leave_bench_reports([encode(word) for word in known])
                if rested:
                    run.note_halted({rested: self.host.utc()})
