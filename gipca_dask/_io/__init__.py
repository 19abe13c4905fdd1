"""Files and formats: readers that hand over tiles, and the stores that we write."""
