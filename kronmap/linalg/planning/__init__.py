"""Deciding how to multiply with an operator. Nothing here touches a vector."""
