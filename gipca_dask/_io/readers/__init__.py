"""One module for each family of formats. `formats` picks the reader."""
