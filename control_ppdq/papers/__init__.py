"""The constructions of the four papers, each in a file that is named for its authors."""
