"""`hil monitor`."""

import os
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.foreground import has_terminal
from hil.errors import InputError, at_fault

if TYPE_CHECKING:
    from hil.monitor.remote import Subscription


def monitor(
    directories: Annotated[
        list[Path] | None, typer.Argument(metavar="DIR...", help="Run directories.")
    ] = None,
    read_only: Annotated[bool, typer.Option("--read-only", help="Look, but send no command.")] = False,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Watch the reactors that publish to a broker, as in mqtts://host."
            " Logs in with HIL_MQTT_USERNAME and HIL_MQTT_PASSWORD, if they are set.",
        ),
    ] = None,
    mqtt_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate that signed the broker's.")
    ] = None,
) -> None:
    """Watch and operate runs, or browse ended ones. Leaving the monitor leaves them running."""
    from hil.monitor.follow import follow
    from hil.monitor.reactors import local_reactors

    if bool(directories) == bool(mqtt) or (mqtt_ca and not mqtt):
        raise InputError("hil monitor: give either run directories, or a broker with --mqtt")
    if mqtt:
        with closing(_subscribe(mqtt, mqtt_ca)) as subscription:
            if has_terminal():
                from hil.monitor.app import Monitor

                Monitor(subscription.reactors, read_only=True, connection=subscription.connection).run()
            else:
                follow(subscription.reactors, endless=True)
    elif has_terminal():
        from hil.monitor.app import watch

        watch(directories or [], read_only=read_only)
    else:
        follow(local_reactors(directories or []))


def _subscribe(url: str, ca_file: Path | None) -> "Subscription":
    from hil.alerts.broker import Connection
    from hil.experiment.outreach import Broker
    from hil.monitor.remote import Subscription

    with at_fault("--mqtt"):
        broker = Broker.parse(url)
    if ca_file and not broker.tls:
        raise InputError("--mqtt-ca: is for TLS; begin the address with mqtts://")
    username, password = os.environ.get("HIL_MQTT_USERNAME"), os.environ.get("HIL_MQTT_PASSWORD")
    return Subscription(Connection(broker, username, password, ca_file))


def register(app: typer.Typer) -> None:
    app.command()(monitor)
