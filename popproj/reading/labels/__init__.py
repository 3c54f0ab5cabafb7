"""Reads the words, ages, dates and numbers that statistical offices write."""
