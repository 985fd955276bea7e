"""A deployed site: its files, its rules and its answers."""
