"""Arithmetic as data: the operations, and what runs them."""
