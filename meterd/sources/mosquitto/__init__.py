"""The source `mosquitto-log`, which follows the broker's log file.

The log outlasts meterd, so after a restart this source reads on from its checkpoint and loses no
time. Data passes through the modules in this order:

    tail         reads whole lines from the file, through every rotation
    wrappers     takes off what Docker, Kubernetes or syslog has put round each line
    parser/      turns lines into events, with no I/O
    logfile      joins those three, and saves and restores their state
    verdict      decides how far time may advance beyond the last line
    source       yields the batches

A quiet log may mean an idle broker or a dead one. `watch` tells which: it finds the broker's socket
with `listeners`, and sends a `probe` that the broker must log. `crosscheck` compares the count with
the broker's own. `diagnostics` and `check` tell the administrator which broker settings make the
count inexact. `factory` reads the `settings` and opens the source. `plugin` builds the optional
broker plugin.
"""
