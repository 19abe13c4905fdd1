"""The journal that lets long work stop and resume."""
