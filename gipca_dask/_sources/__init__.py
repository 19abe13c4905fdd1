"""From what the user said to aligned, labelled matrices."""
