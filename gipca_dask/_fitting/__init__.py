"""`fit`, its options and its cautions."""
