"""The `mompnet` command."""
