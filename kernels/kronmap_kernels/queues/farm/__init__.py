"""Servers that are told apart: by their resources, their speeds or their own queues."""
