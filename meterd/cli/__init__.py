"""The command line. Each command parses its options, calls a lower package and prints the result.

`main` lists the commands, and `lazy` imports only the one that is run, so that the daemon does not
carry the others in memory. A command reports a failure by raising `MeterdError`, which `main` turns
into one line and an exit code.

The help texts are also the source of docs/commands.md. After changing one, run `python
scripts/command-reference.py`.
"""
