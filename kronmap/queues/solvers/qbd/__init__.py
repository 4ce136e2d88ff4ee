"""Queues whose population is the level of a quasi-birth-death process, whole or projected."""
