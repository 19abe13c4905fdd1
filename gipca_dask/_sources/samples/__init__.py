"""The samples of a study: which they are, and what is known about each."""
