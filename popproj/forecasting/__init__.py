"""Fits each component, and draws its rates."""
