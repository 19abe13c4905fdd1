"""A fitted model as people look at it: what the plots and the report share, and the plots' drawing."""
