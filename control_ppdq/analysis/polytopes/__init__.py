"""Polytopes and boxes of polynomial matrices in s, after Henrion et al."""
