"""The `gipca` command."""
