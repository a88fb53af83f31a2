"""A hardware-in-the-loop bioreactor controller. Its public surface is the `hil` command.

Each folder imports only those below it in `layers.toml`. Any of them may import the modules beside this
one, which import no folder: `errors`, `text`, `units` and `section` for what users write and read, and
`processes`, `interruption`, `shutdown` and `busy_files` for what differs between operating systems.
"""

__all__: list[str] = []
