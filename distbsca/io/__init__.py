"""Readers and writers. Nothing here knows a solver or a rank."""
