"""An invented region that keeps changing.

`places` says what there is, `drift` how it changes by itself and `scenarios` what befalls it.
`region` makes one repeatable sequence of those, with no clock and no I/O; `player` reports it,
in the formats of `senders`. `register` is its registry, and `people` does a scenario's `deeds`.
"""
