"""What every finder shares: covering a range with cells, and finding its worst point."""
