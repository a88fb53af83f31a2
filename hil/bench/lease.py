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
    _last_doses: dict[str, dict[int, DoseReport]] = field(default_factory=dict)
    _last_rests: dict[str, Rested] = field(default_factory=dict)

    def tell(self, report: Report) -> None:
        """Never blocks for the client.

        What it is no longer there to hear of its pumps is left in its folder.
        """
        if not self.is_over:
            self.send(report)
        if isinstance(report, Rested):
            self._last_rests[report.pump] = report
        elif isinstance(report, DoseReport):
            # Two, since a dose is accounted for only as the next one starts.
            doses = self._last_doses.get(report.pump, {}) | {report.number: report}
            self._last_doses[report.pump] = dict(sorted(doses.items())[-2:])
            if report.most_ml is None:
                self._last_rests.pop(report.pump, None)

    def leave_word(self, rested: str | None) -> None:
        """Write those words down, and that this pump is at rest."""
        if self.terms.folder and (self.is_over or self.is_revoked):
            run = RunDirectory(Path(self.terms.folder))
            known: list[Report] = [x for doses in list(self._last_doses.values()) for x in doses.values()]
            known += [rest for rest in list(self._last_rests.values()) if rest.last_dose is not None]
            with suppress(OSError):
                if known:
                    run.leave_bench_reports([encode(word) for word in known])
                if rested:
                    run.note_halted({rested: self.host.utc()})
