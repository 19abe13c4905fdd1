"""Side tables: the small tables of names and annotation that come with the data."""
