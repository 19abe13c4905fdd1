"""`fit`, and the sizing of its work."""
