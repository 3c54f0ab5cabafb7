"""Reconciles stocks and events into one demographic account, and infers what no table gives."""
