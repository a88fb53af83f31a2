"""Shows runs to people: in a terminal (`app`), as plain lines (`plain`, `follow`), or before they start
(`preview`). `reactors` and `remote` fetch what is shown, from a run directory or an MQTT broker,
whose `payloads` are checked first.

It may import any folder of `hil` but `cli` and `rehearsal`. Only `app` and `screens` import Textual, and
`plain` imports no library at all, so that `hil status` answers at once.
"""
