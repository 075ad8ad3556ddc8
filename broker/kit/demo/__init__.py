"""An invented region that keeps changing.

`places` lists the facilities. `scenarios` scripts what happens to them, and the `actions` that
people take. `region` turns a scenario and a seed into a repeatable sequence, with no clock and no
I/O. `player` reports that sequence to the broker, in the formats of `senders`. `past` invents
the weeks before it.
"""
