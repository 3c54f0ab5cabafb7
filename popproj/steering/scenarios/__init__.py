"""Scenarios: changes to rates, and paths of total fertility, life expectancy and net migration."""
