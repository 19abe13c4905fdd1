"""From the sources' own scores to joint and individual ones. It needs small matrices only."""
