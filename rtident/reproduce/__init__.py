"""The figures and the table of the paper, from our own filters. See docs/paper.md."""
