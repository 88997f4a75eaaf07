"""From a fit to its groups: the strays, and where the tree of mergers is cut."""
