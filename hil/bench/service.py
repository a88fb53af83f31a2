"""The bench service: it carries out its clients' orders, and makes safe what a client leaves behind."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

import drivers
from drivers.dosing import Head
from drivers.host import Host
from hil.bench import messages as m
from hil.bench import survey, trials
from hil.bench.device import SharedDevice, User
from hil.bench.lease import Lease
from hil.bench.level import LeasedLevel
from hil.bench.output import LONGEST_STOP_S, NAMED_AFTER_S
from hil.bench.pump import LeasedPump
from hil.bench.sharing import Ports, Problem, Wish, port_key, wishes

_LEAVING_TAKES_S = 8.0
_OVERSLEPT_S = 1.0
_GLANCE_S = 0.02


def _claims(wiring: dict[str, Any]) -> Iterator[tuple[str, str, str, str]]:
    """The kind, name, device and channel of each output."""
    for kind in ("pumps", "outputs"):
        yield from (
            (kind, name, device, channel) for name, (device, channel, *_) in wiring.get(kind, {}).items()
        )


class Service:
    """Any task may call it. `lock` is never held while a wire is waited for."""

    def __init__(self, host: Host) -> None:
        self._host, self.lock = host, threading.RLock()
        self._ports = Ports(host, self.lock)
        self.leases: dict[Lease, dict[str, SharedDevice]] = {}

    @property
    def is_idle(self) -> bool:
        return not (self.leases or self._ports.open)

    def greet(self, send: Callable[[m.Report], None]) -> Lease:
        """A client has come. `send` must not block."""
        lease = Lease(self._host, send)
        with self.lock:
            self.leases[lease] = {}
        return lease

    def handle(self, lease: Lease, order: m.Order) -> None:
        """Call it in the order in which a client spoke. Only `Attach`, `Revoke` and `Search` take a while."""
        if isinstance(order, m.Attach):
            lease.tell(m.Attached(self._attach(lease, order)))
        elif isinstance(order, m.Revoke):
            lease.tell(self._revoke(lease, order))
        elif isinstance(order, m.Search):
            with self.lock:
                port = self._ports.port(port_key(order.port, self._host), order.port)
                if port and order.trace and not lease.is_over:
                    port.tracers[lease] = order.port
            lease.tell(survey.search(port, order.addresses, self._host) if port else m.Searched(None))
        else:
            with self.lock:
                if not lease.is_over:
                    self._obey(lease, order)

    def part(self, lease: Lease) -> None:
        """The client has gone, or is to be taken as gone."""
        with self.lock:
            if lease.is_over:
                return
            outputs, lease.is_over = self._outputs(lease), True
            for output in outputs:
                output.orphan()
                if not (lease.is_released or lease.is_revoked):
                    output.make_safe("on_loss")
            for port in self._ports.open.values():
                port.tracers.pop(lease, None)
            for device in self.leases.pop(lease).values():
                device.users.pop(lease, None)
                device.wake()

    def close(self, patience_s: float = 0.0) -> None:
        """Make safe what is still leased, go on trying for this long, and let go of the ports."""
        give_up_s = self._host.now() + patience_s
        with self.lock:
            for lease in list(self.leases):
                self.part(lease)
            for device in (device for port in self._ports.open.values() for device in port.devices):
                for output in device.outputs.values():
                    output.given_up_s = give_up_s
        while not self.is_idle and self._host.now() < give_up_s + 5 * _GLANCE_S:
            self._host.sleep(_GLANCE_S / 2)

    def _obey(self, lease: Lease, order: m.Order) -> None:
        devices = self.leases[lease]
        match order:
            case m.Renew():
                lease.expires_s = self._host.now() + order.waiting_s + (lease.terms.timeout_s or math.inf)
            case m.Dose():
                cast(LeasedPump, self._output(lease, "pumps", order.pump)).order(order)
            case m.Rest():
                for pump in order.pumps:
                    cast(LeasedPump, self._output(lease, "pumps", pump)).rest()
            case m.SetLevel() if not lease.is_revoked:
                cast(LeasedLevel, self._output(lease, "outputs", order.output)).order(order)
            case m.Watch():
                devices[order.device].watch(lease, order)
            case m.SetClock():
                lease.zero_s = order.zero_s
            case m.Release():
                lease.is_released = True
            case m.Survey():
                device = devices[order.device]
                device.errands.append(lambda: lease.tell(survey.survey(device, order)))
                device.wake()
            case m.Try():
                device = devices[lease.terms.wiring["pumps"][order.pump][0]]
                port = next(each for each in self._ports.open.values() if device in each.devices)
                device.errands.append(lambda: lease.tell(trials.attempt(port, device, lease, order)))
                device.wake()

    def _output(self, lease: Lease, kind: str, name: str) -> LeasedPump | LeasedLevel:
        device, channel, *_ = lease.terms.wiring[kind][name]
        return self.leases[lease][device].outputs[kind, channel]

    def _outputs(self, lease: Lease) -> list[LeasedPump | LeasedLevel]:
        devices = self.leases[lease].values()
        return [each for device in devices for each in device.outputs.values() if each.lease is lease]

    def _attach(self, lease: Lease, terms: m.Attach) -> list[Problem]:
        try:
            wanted = {wish.name: wish for wish in wishes(terms.wiring, self._host)}
        except drivers.SettingsError as error:
            return [(["devices"], str(error))]
        give_up_s = self._host.now() + _LEAVING_TAKES_S
        while True:
            with self.lock:
                for other in list(self.leases):
                    # The run's lock is this client's now, so that one is dead, though not yet seen to be.
                    if terms.folder and other.terms.folder == terms.folder and other.terms.timeout_s:
                        self._lapse(other, "another controller has taken the run over")
                conflicts = list(self._conflicts(terms, wanted))
                if not conflicts:
                    return self._admit(lease, terms, wanted)
                if any(lasts for _, lasts in conflicts) or self._host.now() > give_up_s:
                    return [problem for problem, _ in conflicts]
                self._hasten(wanted)
            self._host.sleep(_GLANCE_S)

    def _conflicts(self, terms: m.Attach, wanted: dict[str, Wish]) -> Iterator[tuple[Problem, bool]]:
        for name, wish in wanted.items():
            yield from self._ports.conflicts(wish, terms.identities.get(name, ""))
        for kind, name, device, channel in _claims(terms.wiring):
            if other := self._holder(wanted[device], channel):
                message = (
                    f"{device}.{channel} is in use by {other.terms.holder}; "
                    f"stop that, or take another channel"
                )
                yield (
                    ([kind, name, "source"], message),
                    other.terms.folder != terms.folder or not terms.folder,
                )

    def _holder(self, wish: Wish, channel: str) -> Lease | None:
        """A relay can be a pump or a level, but not both."""
        device = self._ports.find(wish)
        outputs = device.outputs.items() if device else ()
        return next((o.lease for (_, its), o in outputs if its == channel and not o.lease.is_over), None)

    def _hasten(self, wanted: dict[str, Wish]) -> None:
        """Give up on the pumps of runs that have gone, where that keeps a new one from setting them up."""
        for wish in wanted.values():
            port = self._ports.port(wish.port, wish.settings["port"])
            for device in port.devices if port else ():
                for output in device.outputs.values():
                    if output.lease.is_over and output.error:
                        output.given_up_s = self._host.now()
                        output.device_is_back()

    def _admit(self, lease: Lease, terms: m.Attach, wanted: dict[str, Wish]) -> list[Problem]:
        if lease.is_over:
            return []
        lease.terms, devices = terms, self.leases[lease]
        for name, wish in wanted.items():
            try:
                port, devices[name] = self._ports.take(wish, terms.logins)
            except drivers.SettingsError as error:
                return [(["devices", name], f"with the devices of other runs on its port: {error}")]
            if terms.trace:
                port.tracers[lease] = wish.table["bus"]
            channels = None if terms.passive else wish.table.get("channels", [])
            devices[name].users[lease] = User(name, terms.identities.get(name, ""), channels)
            devices[name].wake()
        for kind, name, device, channel in _claims(terms.wiring):
            self._lease_output(lease, kind, name, devices[device], channel)
        if terms.timeout_s:
            lease.expires_s = self._host.now() + terms.timeout_s
            self._host.spawn(lambda: self._await_expiry(lease, terms.timeout_s or 0.0))
        return []

    def _lease_output(self, lease: Lease, kind: str, name: str, device: SharedDevice, channel: str) -> None:
        instrument, output = device.instrument, device.outputs.get((kind, channel))
        if output:
            output.hand_over(lease, name)
        elif kind == "pumps":
            output = LeasedPump(self._host, self.lock, lease, name, cast(Head, instrument.pumps[channel]))
        else:
            output = LeasedLevel(self._host, self.lock, lease, name, instrument.levels[channel])
        if isinstance(output, LeasedLevel):
            output.safe = lease.terms.wiring[kind][name][2]
        device.outputs[kind, channel], output.wake_device = output, device.wake
        output.count_answers = lambda: instrument.link.answered

    def _await_expiry(self, lease: Lease, timeout_s: float) -> None:
        while not lease.is_over:
            due_s = lease.expires_s
            self._host.sleep(max(0.0, due_s - self._host.now()))
            with self.lock:
                if (now_s := self._host.now()) > due_s + _OVERSLEPT_S:  # the PC slept, and its client too
                    lease.expires_s = max(lease.expires_s, now_s + timeout_s)
                elif now_s >= lease.expires_s:
                    self._lapse(lease, f"the controller was silent for {timeout_s:g} s, so its lease lapsed")

    def _lapse(self, lease: Lease, cause: str) -> None:
        lease.tell(m.Lost(cause))
        self.part(lease)

    def _revoke(self, asker: Lease, order: m.Revoke) -> m.Revoked:
        with self.lock:
            live = (each for each in self.leases if each.terms.folder == order.folder and each is not asker)
            lease = next(live, None)
        lease, answer = (lease, m.Revoked()) if lease else (asker, self._stand_in(asker, order))
        with self.lock:
            lease.is_revoked = True
            outputs = [] if lease.is_over else self._outputs(lease)
            for output in outputs:
                output.make_safe("off" if order.all_off else "on_stop")
            if lease is not asker:
                lease.tell(m.Revoked(all_off=order.all_off))
        began_s = self._host.now() + 2 * _GLANCE_S
        while any(
            self._host.now()
            < began_s + (LONGEST_STOP_S if each.is_switching_off and not each.error else NAMED_AFTER_S)
            for each in outputs
            if not each.is_settled
        ):
            self._host.sleep(_GLANCE_S)
        unsafe = (output for output in outputs if output.is_switching_off or output.deadline_s is not None)
        answer.failures.update({output.name: output.error or "it does not answer" for output in unsafe})
        return answer

    def _stand_in(self, lease: Lease, order: m.Revoke) -> m.Revoked:
        """Lease a dead controller's outputs, but for those that another run has taken since."""
        wiring = {
            **order.wiring,
            "pumps": dict(order.wiring["pumps"]),
            "outputs": {**order.wiring.get("outputs", {})},
        }
        try:
            wanted = {wish.name: wish for wish in wishes(wiring, self._host)}
        except drivers.SettingsError as error:
            return m.Revoked({name: str(error) for _, name, _, _ in _claims(wiring)})
        taken = {}
        with self.lock:
            for kind, name, device, channel in list(_claims(wiring)):
                if holder := self._holder(wanted[device], channel):
                    taken[name] = holder.terms.holder
                    del wiring[kind][name]
            used = {device: wanted[device] for _, _, device, _ in _claims(wiring)}
            problems = self._admit(
                lease, m.Attach("hil stop", wiring, order.folder, passive=True, logins=order.logins), used
            )
        return m.Revoked({name: problems[0][1] for _, name, _, _ in _claims(wiring) if problems}, taken=taken)
