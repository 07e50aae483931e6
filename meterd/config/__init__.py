"""Reads what an administrator configures: YAML, XML, key files and the log settings.

The readers here know no particular setting. Each package asks them for the values that it needs,
and gets either a value of the right type or an error that names the file, the line and the fix.
`yamledit` sets a value in a file without disturbing the rest.
"""
