"""The compiled loops of kronmap: arrays in, arrays out. Nothing here is public."""
