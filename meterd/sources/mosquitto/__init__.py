"""The source `mosquitto-log`, which follows the broker's log file.

The log outlasts meterd, so after a restart this source reads on from its checkpoint and loses no
time. Data passes through the modules in this order:

    tail         reads whole lines from the file, through every rotation
    wrappers     takes off what Docker, Kubernetes or syslog has put round each line
    parser/      turns lines into events, with no I/O
    logfile      joins those three, and saves and restores their state
    source       decides how far time may advance, and yields the batches

A quiet log may mean an idle broker or a dead one: `health` and `crosscheck` tell which.
`diagnostics` and `check` tell the administrator which broker settings make the count inexact.
`factory` reads the `settings` and opens the source. `plugin` builds the optional broker plugin.
"""
