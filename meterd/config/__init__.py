"""Reading what an administrator configures: YAML, XML, key files and the log settings."""
