"""The monitor's Textual screens: a `fleet` of reactors, and one `reactor` with its four pages (`overview`,
`explorer`, `devices` and `events`). `actions` carries out the operator's keys, through `dialogs`.

They may import all of `hil.monitor` but `app`.
"""
