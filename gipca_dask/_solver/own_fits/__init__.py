"""Each source fitted alone, with every component that stands above its noise."""
