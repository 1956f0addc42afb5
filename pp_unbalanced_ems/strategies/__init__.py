"""Ways to answer a study with many solves."""
