"""The water test's calls to a leased pump, each answered with all that passed on the wire."""

from drivers.capture import Trial
from hil.bench.device import SharedDevice
from hil.bench.lease import Lease
from hil.bench.messages import Tried, Try
from hil.bench.output import explain
from hil.bench.sharing import SharedPort


def attempt(port: SharedPort, device: SharedDevice, lease: Lease, order: Try) -> Tried:
    """In the device's own task."""
    others = [user for each in list(port.devices) for user in list(each.users) if user is not lease]
    if others and order.call != "stop":
        return Tried(
            {}, f"{others[0].terms.holder} uses this port, and would lose its cable; stop that first"
        )
    if lease.trial is None:
        if device.instrument.recognised or len(port.devices) > 1:
            return Tried({}, "an earlier command has not let go of this port yet; try again")
        lease.trial = Trial(device.instrument, lease.terms.wiring["pumps"][order.pump][1])
    try:
        made = {} if lease.is_over else lease.trial.perform(order.call, order.arguments)
        if made and lease.is_over:  # a start may have slipped in behind the stop that ended the lease
            lease.trial.perform("stop", [])
        return Tried(made)
    except Exception as error:  # a third party's driver can fail in any way
        return Tried({}, explain(error))
