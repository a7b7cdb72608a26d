"""Polynomial fits of black boxes, and answers about them."""
